# Writes model_matrix.json.gz: generated formulas, and what R's model.matrix makes of each.
# Needs splines and jsonlite.
library(splines)
set.seed(1)
n <- 48
digits <- function(x) round(x, 2)
data <- data.frame(
  x = digits(rnorm(n)), z = digits(runif(n, -2, 3)), p = digits(0.2 + rexp(n)),
  k = sample(rep(c(1, 2, 5, 20), n / 4)), t = sample(rep(c(TRUE, FALSE), n / 2)),
  s = sample(rep(c("b", "a", "c"), n / 3)), m = replace(digits(rnorm(n)), c(3, 17), NA)
)
data$f <- factor(sample(rep(c("lo", "mid", "hi"), n / 3)), c("lo", "mid", "hi"))
data$o <- ordered(sample(rep(c("one", "two", "three"), n / 3)), c("one", "two", "three"))
data$d <- factor(sample(rep(c(10, 3, 7), n / 3)))
options(contrasts = c("contr.treatment", "contr.treatment"))

one <- function(...) sample(c(...), 1)
# Each template's N is a number, P a positive one, L a logical and F a factor, drawn in turn.
fill <- function(template, depth) {
  makers <- list(N = number, P = positive, L = logical, F = category)
  while ((at <- regexpr("<[NPLF]>", template)) > 0) {
    made <- makers[[substr(template, at + 1, at + 1)]](depth - 1)
    template <- paste0(substr(template, 1, at - 1), made, substring(template, at + 3))
  }
  template
}
positive <- function(depth) {
  if (depth <= 0) one("p", "k") else fill(one("p", "(abs(<N>) + 1)", "exp(x)", "(<P> * 2)"), depth)
}
number <- function(depth) {
  if (depth <= 0) return(one("x", "z", "p", "k", "x", "z", "m"))
  fill(one(
    "<N> + <N>", "<N> - <N> * <N>", "<N> / <P>", "-<N>^2", "(<N>)^2", "2^-x", "<P> %% 1.375",
    "<N> %/% 0.375", "log(<P>)", "log(<P>, 2)", "log10(<P>)", "log1p(<P>)", "sqrt(<P>)", "abs(<N>)",
    "sin(<N>)", "tanh(<N>)", "round(<N> * 1.001, 1)", "floor(<N> + 0.001)", "sign(<N> + 0.001)",
    "pmax(<N>, <N>)", "pmin(<N>, <N>, 1)", "ifelse(<L>, <N>, <N>)", "(<L>) * <N>", "(<L>) + (<L>)",
    "as.numeric(<F>)", "as.numeric(as.character(d))", "as.integer(<N> * 1.001)", "z - mean(z)",
    "x - median(x)", "p / sd(p)", "(z - min(z)) / (max(z) - min(z))", "p / sum(p)",
    "p - mean(p, trim = 0.2)", "x - quantile(x, 0.3)", "m - mean(m, na.rm = TRUE)", "plogis(<N>)"
  ), depth)
}
logical <- function(depth) {
  if (depth <= 0) return(one("t", "x > 0", "k == 5", "s != 'a'", "o >= 'two'", "m < 0.3"))
  fill(one(
    "<N> > 0.123", "<L> & <L>", "<L> | <L> & <L>", "!<L>", "xor(<L>, <L>)", "k %in% c(1, 20)",
    "f %in% c('lo', 'hi')", "k %in% 2:5", "is.na(m)", "d == '10'", "f == 'mid'", "!t | z > 1"
  ), depth)
}
category <- function(depth) {
  fill(one(
    "f", "d", "factor(k)", "factor(s)", "as.factor(k)", "relevel(f, ref = 'hi')", "factor(<L>)",
    "factor(s, levels = c('c', 'a', 'b'))", "cut(z, 3)", "cut(p, c(0, 0.7, 1.5, Inf))",
    "factor(k, labels = c('w', 'x', 'y', 'z'))", "cut(x, c(-9, 0, 9), right = FALSE)"
  ), depth)
}
variable <- function() {
  fill(one(
    "I(<N>)", "I(<N>)", "I(<N>)", "I(<L>)", "<F>", "<F>", "x", "z", "s", "t", "o", "log(p)",
    "scale(<N>)", "scale(p, center = FALSE)", "poly(z, 2)", "poly(x, 3, raw = TRUE)",
    "bs(z, df = 4)", "bs(x, knots = 0, degree = 2)", "ns(z, df = 3)", "ns(p, knots = c(1, 1.5))",
    "C(f, contr.sum)", "C(d, contr.helmert)", "C(f, contr.poly)", "ifelse(<L>, 'yes', 'no')"
  ), 3)
}
formula <- function() {
  shape <- one(
    "V", "V + V", "V * V", "V + V:x", "V / f", "0 + V + V", "(V + t + z)^2", "V * s - 1", "V:f",
    "V + V %in% d", "V * t - t"
  )
  for (i in seq_len(lengths(regmatches(shape, gregexpr("V", shape))))) {
    shape <- sub("V", variable(), shape, fixed = TRUE)
  }
  shape
}

# A matrix is stored as the rows that it keeps, its rank, and a fixed vector's projection on it.
# With no interaction and an intercept, R and poquim make the same columns, so those are summed too.
probe <- digits(rnorm(n))
describe <- function(text) {
  matrix <- model.matrix(as.formula(paste("~", text)), data)
  rows <- as.integer(rownames(matrix))
  decomposed <- qr(matrix)
  sizes <- svd(scale(matrix[, decomposed$pivot[seq_len(decomposed$rank)]], FALSE))$d
  stopifnot(all(is.finite(matrix)), decomposed$rank < 30, min(sizes) > 1e-4 * max(sizes))
  plain <- decomposed$rank == ncol(matrix) && colnames(matrix)[1] == "(Intercept)" &&
    all(attr(terms(as.formula(paste("~", text))), "order") == 1)
  list(
    formula = text, dropped = I(setdiff(seq_len(n), rows)), rank = decomposed$rank,
    projection = qr.fitted(decomposed, probe[rows]), sums = if (plain) I(c(probe[rows] %*% matrix))
  )
}
cases <- list()
while (length(cases) < 400) {
  case <- tryCatch(describe(formula()), error = function(e) NULL, warning = function(w) NULL)
  if (!is.null(case)) cases[[case$formula]] <- case
}
levels <- lapply(Filter(is.factor, data), levels)
document <- list(data = data, levels = levels, probe = probe, cases = unname(cases))
file <- gzfile("model_matrix.json.gz", "w")
writeLines(jsonlite::toJSON(document, "columns", auto_unbox = TRUE, digits = 8, null = "null", na = "null"), file)
close(file)
