# Writes emmeans.json. Run it from this folder: Rscript emmeans.R
suppressMessages({library(lmerTest); library(emmeans); library(jsonlite)})
emm_options(lmer.df = "satterthwaite", msg.nesting = FALSE, msg.interaction = FALSE)

# Each model is a package, a data set, a formula and the rows to leave out.
plants <- function(formula) list("lme4", "Arabidopsis", formula, integer())
chicks <- function(formula) list("datasets", "ChickWeight", formula, integer())
oats <- function(formula) list("nlme", "Oats", formula, c(2, 7, 8, 21, 30, 31, 44, 59))
logged <- oats("log(yield) ~ Variety * factor(nitro) + (1 | Block/Variety)")
unequal <- plants("total.fruits ~ amd * factor(nutrient) + amd * status + factor(rack) + (1 | gen)")
nested <- plants("total.fruits ~ amd * (reg / popu) + status + (1 | gen)")
growth <- chicks("weight ~ factor(Diet) * poly(Time, 2) + (1 | Chick)")

case <- function(model, factor, by = NULL, at = NULL, ...) {
  list(model = model, arguments = list(factor = I(factor), by = by, at = at, ...))
}
cases <- list(
  case(logged, "Variety", scale = "response"),
  case(logged, "nitro", by = "Variety", scale = "response"),
  case(logged, c("Variety", "nitro"), at = list(nitro = c(0, 0.6)), scale = "response"),
  case(oats("log10(yield) ~ Variety + nitro + (1 | Block)"), "Variety", scale = "response"),
  case(oats("sqrt(yield) ~ Variety + nitro + (1 | Block)"), "Variety", scale = "response"),
  case(plants("log(total.fruits + 1) ~ amd + status + (1 | gen)"), "status", scale = "response"),
  case(chicks("log(weight) ~ factor(Diet) + offset(log(Time + 9)) + (1 | Chick)"), "Diet",
       at = list(Time = 12), scale = "response"),
  case(unequal, c("amd", "nutrient")),
  case(unequal, "amd", weights = "proportional"),
  case(unequal, "nutrient", by = "amd", weights = "proportional"),
  case(unequal, "amd", at = list(status = c("Normal", "Transplant")), weights = "proportional"),
  case(nested, "reg"),
  case(nested, "amd"),
  case(nested, "popu", by = "reg"),
  case(nested, "amd", weights = "proportional"),
  case(plants("total.fruits ~ reg + popu + amd + (1 | gen)"), "reg"),
  case(growth, "Diet", trend = "Time"),
  case(growth, "Diet", by = "Time", at = list(Time = c(2, 18)), trend = "Time"),
  case(chicks("weight ~ factor(Diet) * sqrt(Time + 1) + (1 | Chick)"), "Diet",
       trend = "sqrt(Time + 1)")
)

numbers <- function(grid) {
  table <- as.data.frame(summary(grid, infer = TRUE))
  first <- match("SE", names(table)) - 1
  columns <- table[c(names(table)[first], "SE", "df", "lower.CL", "upper.CL", "p.value")]
  names(columns) <- c("estimate", "se", "df", "lower", "upper", "p_value")
  c(list(labels = lapply(table[seq_len(first - 1)], as.character)), as.list(columns))
}

run <- function(case) {
  model <- case$model
  asked <- Filter(Negate(is.null), case$arguments)
  home <- new.env()
  data(list = model[[2]], package = model[[1]], envir = home)
  d <- as.data.frame(home[[model[[2]]]])
  d <- d[setdiff(seq_len(nrow(d)), model[[4]]), ]
  # Other programs read text in alphabetical order.
  for (name in names(Filter(is.factor, d))) d[[name]] <- factor(as.character(d[[name]]))
  control <- lmerControl("bobyqa", optCtrl = list(rhoend = 1e-10))
  fit <- do.call(lmer, list(as.formula(model[[3]]), d, control = control))
  options <- list(fit, specs = unclass(asked$factor), by = asked$by, at = as.list(asked$at),
                  weights = if (is.null(asked$weights)) "equal" else asked$weights)
  grid <- if (is.null(asked$trend)) {
    do.call(emmeans, c(options, type = if (is.null(asked$scale)) "link" else asked$scale))
  } else {
    do.call(emtrends, c(options, var = asked$trend, delta.var = 1e-6))
  }
  # emmeans leaves pairs on the formula's scale unless they are ratios, or it is told to regrid.
  is_ratio <- grepl("^log(10)?\\(\\w+\\) ~", model[[3]])
  compared <- if (is.null(asked$scale) || is_ratio) grid else regrid(grid)
  list(package = model[[1]], item = model[[2]], formula = model[[3]], drop_rows = I(model[[4]]),
       arguments = asked, means = numbers(grid), pairs = numbers(pairs(compared)))
}

write_json(lapply(cases, run), "emmeans.json", auto_unbox = TRUE, digits = I(8), na = "null")
