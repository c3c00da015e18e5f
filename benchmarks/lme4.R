# Time lme4 on one workload. Usage: Rscript lme4.R FORMULA DATA.csv RUNS [confint]
# With a column v of known variances, metafor takes its place.
suppressMessages(library(lme4))
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[2])
many <- startsWith(arguments[1], "~")
formula <- as.formula(paste(if (many) "y0", arguments[1]))
for (name in unlist(lapply(findbars(formula), function(term) all.vars(term[[3]])))) {
  data[[name]] <- factor(data[[name]])
}
control <- lmerControl(calc.derivs = FALSE)

run <- function() {
  if ("v" %in% names(data)) {
    model <- metafor::rma(data$y, data$v, mods = data$x)
    return(logLik(model) - determinant(crossprod(model$X))$modulus / 2)
  }
  model <- lmer(formula, data, control = control)
  if (length(arguments) > 3) confint(model, "theta_", quiet = TRUE)
  if (!many) return(logLik(model))
  responses <- data[startsWith(names(data), "y")]
  sum(vapply(responses, function(y) logLik(refit(model, y, control = control)), 0))
}

source(file.path(dirname(sub("--file=", "", grep("--file=", commandArgs(), value = TRUE))), "runs.R"))
time_runs(run, as.integer(arguments[3]))
