# Runs Matrix eQTL, ACMEeqtl or susieR on the folder that benchmarks.copies wrote.
#
#   Rscript peers.R prepare STUDY PREPARED STEP
#   Rscript peers.R matrixeqtl|acmeeqtl PREPARED OUT
#   Rscript peers.R susier PREPARED OUT GENES STEP TASK TASKS
#
# `prepare` puts the study into each package's own binary form, which is not timed.
# ACMEeqtl gets every STEP-th gene. susieR gets every STEP-th eGene of acmescan's table GENES,
# and the TASKS processes, which are numbered from 0, share those.

given <- commandArgs(trailingOnly = TRUE)
study <- function(name) file.path(normalizePath(given[2]), name)
out <- normalizePath(given[3])

prepare <- function(step) {
  bed <- read.delim(study("y.bed"), check.names = FALSE)
  y <- as.matrix(bed[-(1:4)])
  rownames(y) <- bed$gene
  sites <- read.delim(study("genotypes.pvar"))
  order <- read.delim(study("genotypes.psam"))[[1]]
  calls <- readBin(study("calls.int8"), "integer", nrow(sites) * length(order), size = 1)
  calls <- matrix(calls, length(order), dimnames = list(order, sites$ID))[colnames(y), ]
  z <- as.matrix(read.delim(study("peer-covariates.tsv"), row.names = 1))[, colnames(y)]
  saveRDS(list(y = y, calls = t(calls), z = z, bed = bed[1:4], sites = sites),
          file.path(out, "study.rds"), compress = FALSE)
  if (requireNamespace("ACMEeqtl", quietly = TRUE)) {
    some <- seq(1, nrow(y), step)
    major <- colMeans(calls) > 1
    calls[, major] <- 2 - calls[, major]
    # Version 1.6 takes one position a gene, and would read a second column as further genes.
    columns <- if (packageVersion("ACMEeqtl") < "1.7") 1 else 2
    matrices <- list(gene = t(y[some, ]), snps = calls, cvrt = t(z),
                     gene_loc = matrix(bed$end[some], length(some), columns),
                     snps_loc = cbind(sites$POS))
    for (name in names(matrices)) {
      path <- file.path(out, name)
      filematrix::close(filematrix::fm.create.from.matrix(path, matrices[[name]] + 0))
    }
  }
}

matrixeqtl <- function() {
  library(MatrixEQTL)
  data <- readRDS(study("study.rds"))
  sliced <- function(values) SlicedData$new(values)$ResliceCombined(2000)
  Matrix_eQTL_main(
    snps = sliced(data$calls), gene = sliced(data$y), cvrt = SlicedData$new(data$z),
    pvOutputThreshold = 0, pvOutputThreshold.cis = 1, cisDist = 1e6,
    output_file_name.cis = file.path(out, "pairs.txt"), noFDRsaveMemory = TRUE, verbose = FALSE,
    snpspos = data$sites[c(3, 1, 2)], genepos = data$bed[c(4, 1, 3, 3)]
  )
}

acmeeqtl <- function() {
  library(ACMEeqtl)
  multithreadACME(workdir = study(""), threads = 2, verbose = FALSE)
}

susier <- function(table, step, task, tasks) {
  data <- readRDS(study("study.rds"))
  genes <- read.delim(table)
  egenes <- intersect(rownames(data$y), genes$gene_id[which(genes$qvalue <= 0.05)])
  egenes <- egenes[seq(1, length(egenes), step)]
  covariates <- qr.Q(qr(cbind(1, t(data$z))))
  residuals <- function(values) values - covariates %*% crossprod(covariates, values)
  for (gene in egenes[seq_along(egenes) %% tasks == task]) {
    near <- abs(data$sites$POS - data$bed$end[data$bed$gene == gene]) <= 1e6
    fit <- susieR::susie(residuals(t(data$calls[near, ])), drop(residuals(data$y[gene, ])), L = 10)
    saveRDS(fit[c("pip", "sets", "lbf_variable")], file.path(out, gene), compress = FALSE)
  }
}

invisible(switch(given[1],
  prepare = prepare(as.integer(given[4])),
  matrixeqtl = matrixeqtl(),
  acmeeqtl = acmeeqtl(),
  susier = susier(given[4], as.integer(given[5]), as.integer(given[6]), as.integer(given[7]))
))
