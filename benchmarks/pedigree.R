# Time one peer for pedigree.py. Usage: Rscript pedigree.R lme4|gaston RECORDS.csv ROOT.bin
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(arguments[1], character.only = TRUE))
data <- transform(read.csv(arguments[2]), id = factor(id), herd = factor(herd))
root <- matrix(readBin(arguments[3], "double", nlevels(data$id)^2), nlevels(data$id))

if (arguments[1] == "lme4") {
  # As pedigreemm does it: the factor of the relationship matrix goes into Z.
  root <- Matrix::drop0(Matrix::Matrix(root, sparse = TRUE), 1e-12)
  seconds <- system.time({
    parts <- lFormula(milk ~ lact + log(dim) + (1 | id) + (1 | herd), data)
    cows <- seq_len(nrow(root))
    parts$reTrms$Zt <- rbind(Matrix::t(root) %*% parts$reTrms$Zt[cows, ], parts$reTrms$Zt[-cows, ])
    deviance <- do.call(mkLmerDevfun, parts)
    best <- optimizeLmer(deviance, calc.derivs = FALSE)
    variance <- VarCorr(mkMerMod(environment(deviance), best, parts$reTrms, parts$fr))$id[1]
  })[["elapsed"]]
} else {
  kernels <- list(tcrossprod(root)[data$id, data$id], 1 * outer(data$herd, data$herd, "=="))
  x <- model.matrix(~ lact + log(dim), data)
  seconds <- system.time({
    variance <- lmm.aireml(data$milk / 1000, x, kernels, verbose = FALSE)$tau[1] * 1e6
  })[["elapsed"]]
}
cat(sprintf("| %s | %.3g | %.6g |\n", arguments[1], seconds, variance))
