# Writes lme4.json. Needs lme4, lmerTest and jsonlite.
suppressMessages(library(lmerTest))
control <- lmerControl(optimizer = "bobyqa", calc.derivs = FALSE, optCtrl = list(rhoend = 1e-9))

# Every seventh row is dropped, so that no design is balanced.
prepare <- function(data) {
  row <- seq_len(nrow(data))
  data$w <- 0.5 + (row * 37) %% 11 / 4
  data$shift <- (row * 13) %% 7 / 5
  data[row %% 7 != 0, ]
}

describe <- function(formula, data, weighted) {
  data$w <- if (weighted) data$w else 1
  model <- lmer(as.formula(formula), data, weights = w, control = control)
  new <- data[c(40, 3, 17), ]
  new$shift <- c(1, -2, 0.5)
  effects <- as.data.frame(ranef(model))
  list(
    loglik = c(logLik(model)), aic = AIC(model), bic = BIC(model),
    beta = unname(fixef(model)), beta_se = unname(coef(summary(model))[, "Std. Error"]),
    df = unname(coef(summary(model))[, "df"]),
    components = as.data.frame(VarCorr(model))$vcov,
    effects = data.frame(group = effects$grpvar, term = effects$term, level = effects$grp,
                         value = effects$condval, sd = effects$condsd),
    fitted = unname(fitted(model)), residuals = unname(residuals(model)),
    predicted = unname(predict(model, new)), population = unname(predict(model, new, re.form = NA))
  )
}

models <- list(
  Pastes = "strength ~ 1 + (1|batch) + (1|batch:cask)",
  Penicillin = "diameter ~ 1 + offset(shift) + (1|plate) + (1|sample)",
  sleepstudy = "Reaction ~ Days + (Days|Subject)"
)
out <- list(models = lapply(setNames(nm = names(models)), function(name) {
  data <- prepare(get(name))
  list(formula = models[[name]], plain = describe(models[[name]], data, FALSE),
       weighted = describe(models[[name]], data, TRUE))
}))

sleep <- prepare(sleepstudy)
sleep$Reaction[c(5, 60)] <- NA
sleep$day.no <- sleep$lambda <- sleep$`days awake` <- sleep$Days
sleep$class <- sleep$`subject id` <- sleep$Subject
sleep$late <- sleep$Days > 4
sleep$phase <- c("early", "Mid", "late")[sleep$Days %/% 4 + 1]
formulas <- c(
  "Reaction ~ Days + I(Days^2) + (1|Subject)",
  "Reaction ~ I(-Days^2 + 2^Days / 10) + (1|Subject)",
  "Reaction ~ factor(Days) + (1|Subject)",
  "Reaction ~ scale(Days) + (scale(Days)|Subject)",
  "Reaction ~ scale(Days, scale=FALSE) + (1|Subject)",
  "Reaction ~ scale(Days, center=FALSE) + (1|Subject)",
  "Reaction ~ poly(Days, 2) + (1|Subject)",
  "Reaction ~ poly(Days, 2, raw=TRUE) + (1|Subject)",
  "log(Reaction) ~ sqrt(Days) + log(w, 2) + (1|Subject)",
  "Reaction / 10 - Days ~ I(Days - mean(Days)) + (1|Subject)",
  "Reaction ~ day.no + I(day.no^2) + (day.no|Subject)",
  "Reaction ~ lambda + log(lambda + 1) + (lambda||class)",
  "Reaction ~ `days awake` + I(`days awake`^2) + (`days awake`|`subject id`)",
  "Reaction ~ (Days + w + shift)^2 + (1|Subject)",
  "Reaction ~ Days * w - w + (0 + Days|Subject) + (1|Subject)",
  "Reaction ~ Days + (1|Subject) - 1",
  "Reaction ~ I(Days > 2 & Days < 7 & !w > 2) + ifelse(Days %in% c(1, 2), w, 0) + (1|Subject)",
  "Reaction ~ late:w + (1|Subject)",
  "Reaction ~ 0 + I(Days > 4) + (1|Subject)",
  "Reaction ~ relevel(factor(phase), ref='late') + (1|Subject)",
  "Reaction ~ Days + (0 + late|Subject)",
  "Reaction ~ w + offset(10 * Days) + (1|Subject/phase)"
)
out$formulas <- lapply(setNames(nm = formulas), function(formula) {
  model <- lme4::lmer(as.formula(formula), sleep, control = control)
  list(loglik = c(logLik(model)), beta = sort(unname(fixef(model))))
})
jsonlite::write_json(out, "lme4.json", digits = I(9), auto_unbox = TRUE, dataframe = "columns")
