# Writes the data sets and glmnet's results on them. Run `Rscript generate.R` in this folder.
suppressMessages(library(glmnet))
glmnet.control(fdev = 0, devmax = 1) # follow the whole grid
set.seed(1)

make <- function(n, p, n_folds) {
  x <- matrix(rnorm(n * p), n) + 0.7 * rnorm(n)
  y <- 5 + x[, 1:4] %*% c(2, -1.5, 1, 0.5) + 1.5 * rnorm(n)
  x <- sweep(x + 0.5, 2, rep_len(c(1, 10, 0.3), p), "*")
  round(data.frame(fold = sample(rep_len(0:(n_folds - 1), n)), y = y, x), 3)
}
# "few" has under three rows in a fold, where cv.glmnet takes the standard error over rows.
sets <- list(tall = make(83, 6, 10), square = make(47, 20, 5), wide = make(33, 45, 10),
             few = make(19, 5, 10))
# The share of the Lasso in the penalty, and the number of unpenalised columns.
options <- list(
  lasso = list(1, 0), enet = list(0.5, 0), ridge = list(0, 0),
  lasso_unpenalized = list(1, 2), enet_unpenalized = list(0.3, 2)
)

numbers <- function(v) paste0("[", paste(sprintf("%.10g", v), collapse = ", "), "]")
shown <- seq(1, 100, by = 11)
lines <- c()
for (set in names(sets)) {
  data <- sets[[set]]
  write.csv(data, paste0(set, ".csv"), row.names = FALSE, quote = FALSE)
  x <- as.matrix(data[, -(1:2)])
  for (name in names(options)) {
    alpha <- options[[name]][[1]]
    n_kept <- options[[name]][[2]]
    factors <- 1 * (seq_len(ncol(x)) > n_kept)
    fit <- function(f, ...) {
      f(x, data$y, alpha = alpha, penalty.factor = factors, thresh = 1e-22, maxit = 1e8, ...)
    }
    # Given the grid, each fold is fitted on it, and not interpolated from a grid of its own.
    grid <- fit(glmnet)$lambda
    cv <- fit(cv.glmnet, lambda = grid, foldid = data$fold + 1, grouped = set != "few")
    fields <- list(
      l1_ratio = alpha, n_unpenalized = n_kept, penalties = numbers(grid[shown]),
      cv_mean = numbers(cv$cvm[shown]), cv_se = numbers(cv$cvsd[shown]),
      min = numbers(c(cv$lambda.min, coef(cv, s = "lambda.min")[-1])),
      `1se` = numbers(c(cv$lambda.1se, coef(cv, s = "lambda.1se")[-1]))
    )
    body <- paste0('"', names(fields), '": ', fields, collapse = ", ")
    lines <- c(lines, sprintf('"%s %s": {%s}', set, name, body))
  }
}
writeLines(c("{", paste(lines, collapse = ",\n"), "}"), "expected.json")
