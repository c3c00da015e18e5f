# Time a generalised fit by Laplace's approximation.
# Usage: Rscript generalised.R glmmTMB|glmer FORMULA DATA.csv RUNS FAMILY
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[3])
formula <- as.formula(arguments[2])
for (name in unlist(lapply(lme4::findbars(formula), function(term) all.vars(term[[3]])))) {
  data[[name]] <- factor(data[[name]])
}
run <- switch(arguments[1],
  glmmTMB = function() glmmTMB::glmmTMB(formula, data, family = arguments[5]),
  glmer = function() {
    lme4::glmer(formula, data, arguments[5], control = lme4::glmerControl(calc.derivs = FALSE))
  }
)
if (arguments[1] == "glmmTMB") suppressMessages(library(glmmTMB))

source(file.path(dirname(sub("--file=", "", grep("--file=", commandArgs(), value = TRUE))), "runs.R"))
time_runs(function() logLik(run()), as.integer(arguments[4]))
