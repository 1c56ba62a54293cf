# Rscript seurat_worker.R FOLDER ANSWER.csv: CCA anchors between RNA and gene activity, weighted in the LSI.
suppressPackageStartupMessages({
  library(Matrix)
  library(Seurat)
})
arguments <- commandArgs(trailingOnly = TRUE)

read_counts <- function(name, cell) {
  counts <- as(t(readMM(file.path(arguments[1], paste0(name, ".mtx")))), "CsparseMatrix")
  dimnames(counts) <- list(paste0("f", seq_len(nrow(counts))), paste0(cell, seq_len(ncol(counts))))
  counts
}
rna <- CreateSeuratObject(read_counts("rna", "reference"))
query <- CreateSeuratObject(read_counts("activity", "query"))
peaks <- read_counts("atac", "query")
labels <- read.csv(file.path(arguments[1], "labels.csv"), colClasses = "character")$label

start <- Sys.time()
rna <- FindVariableFeatures(NormalizeData(rna, verbose = FALSE), verbose = FALSE)
query <- NormalizeData(query, verbose = FALSE)

# Signac's default TF-IDF and SVD, written out since Debian has no Signac. The first component follows depth.
peaks <- peaks[rowSums(peaks) > 0, ]
tfidf <- Diagonal(x = ncol(peaks) / rowSums(peaks)) %*% peaks %*% Diagonal(x = 1 / pmax(colSums(peaks), 1))
tfidf@x <- log1p(1e4 * tfidf@x)
lsi <- scale(irlba::irlba(t(tfidf), 30)$u)
dimnames(lsi) <- list(colnames(query), paste0("LSI_", 1:30))

anchors <- FindTransferAnchors(rna, query, features = VariableFeatures(rna), reduction = "cca", verbose = FALSE)
weights <- CreateDimReducObject(lsi, key = "LSI_", assay = "RNA")
calls <- TransferData(anchors, labels, weight.reduction = weights, dims = 2:30, verbose = FALSE)
seconds <- as.numeric(Sys.time() - start, units = "secs")
answer <- data.frame(label = calls$predicted.id, confidence = calls$prediction.score.max, seconds = seconds)
write.csv(answer, arguments[2], row.names = FALSE)
