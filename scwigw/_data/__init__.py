"""What the user's object holds: modalities, counts, labels, samples, features and genes."""
