# Time a REML fit with correlated residuals, of the workload that correlated.py gives the package.
# Usage: Rscript correlated.R nlme|mmrm|glmmTMB DATA.csv RUNS
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(arguments[1], character.only = TRUE))
data <- read.csv(arguments[2], stringsAsFactors = TRUE)
data$g <- factor(data$g)
unstructured <- y ~ x1 + arm * visit + us(0 + visit | g)
run <- switch(arguments[1],
  nlme = function() lme(y ~ x1, data, ~ 1 | g, corAR1(form = ~ t | g)),
  mmrm = function() mmrm(y ~ x1 + arm * visit + us(visit | g), data),
  glmmTMB = function() glmmTMB(unstructured, data, dispformula = ~0, REML = TRUE)
)

source(file.path(dirname(sub("--file=", "", grep("--file=", commandArgs(), value = TRUE))), "runs.R"))
time_runs(function() logLik(run()), as.integer(arguments[3]))
