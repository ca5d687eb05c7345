# Writes the simulated experiments in this folder, and what estimatr and glmnet make of them.
# Run it here: Rscript generate.R  (Debian: r-cran-estimatr r-cran-glmnet r-cran-jsonlite)
suppressMessages({library(estimatr); library(glmnet); library(jsonlite)})
set.seed(1)

experiment <- function(control, treated, p = 2) {
  z <- unlist(Map(function(a, b) sample(rep(0:1, c(a, b))), control, treated))
  block <- rep(seq_along(control), control + treated)
  x <- matrix(round(rnorm(length(z) * p), 2), ncol = p, dimnames = list(NULL, paste0("x", 1:p)))
  took <- as.integer(runif(length(z)) < 0.1 + 0.7 * z)
  y <- block / length(control) + 2 * x[, 1] - x[, 2] + took * (1 + x[, 2]) + rnorm(length(z))
  data.frame(block, z, took, y = round(y, 3), x)
}
figures <- function(fit, term = 1) {
  list(estimate = fit$coefficients[[term]], se = fit$std.error[[term]], df = fit$df[[term]],
       low = fit$conf.low[[term]], high = fit$conf.high[[term]], p = fit$p.value[[term]])
}

sets <- list(
  complete = experiment(25, 15),
  blocked = experiment(c(12, 5, 20, 2), c(6, 9, 20, 3)),
  pairs = experiment(rep(1, 14), rep(1, 14))
)
clustered <- experiment(48, 48)
clustered$cluster <- ave(clustered$z, clustered$z, FUN = function(z) {
  12 * z + sample(12, 48, replace = TRUE)
})
sets$clustered <- clustered
arms <- experiment(c(6, 9, 8), c(14, 10, 16))
arms$z <- ave(arms$z, arms$block, FUN = function(z) ifelse(z == 1, 1 + cumsum(z) %% 2, 0))
sets$arms <- arms

expected <- list(
  complete = figures(difference_in_means(y ~ z, sets$complete)),
  blocked = figures(difference_in_means(y ~ z, sets$blocked, blocks = block)),
  pairs = figures(difference_in_means(y ~ z, sets$pairs, blocks = block)),
  clustered = figures(difference_in_means(y ~ z, clustered, clusters = cluster)),
  compliers = figures(iv_robust(y ~ took | z, sets$complete), "took"),
  # Weights of n_m / n_mz make a regression on the arms give stratified differences.
  arms = as.list(coef(lm_robust(y ~ factor(z), arms,
    weights = ave(y, block, FUN = length) / ave(y, block, z, FUN = length)))[-1]),
  blocked_compliers = figures(iv_robust(y ~ took | z, sets$blocked,
    weights = ave(y, block, FUN = length) / ave(y, block, z, FUN = length)), "took")
)

# The paper's algorithm with cv.glmnet, on a mixed design with more covariates than an arm has units.
wide <- experiment(c(rep(1, 8), rep(2, 6), 14, 9), c(rep(1, 14), 8, 15), p = 50)
wide$fold <- sample(rep_len(1:5, nrow(wide)))
x <- as.matrix(wide[paste0("x", 1:50)])
x <- x - apply(x, 2, ave, wide$block)
size <- ave(wide$y, wide$block, FUN = length)
count <- ave(wide$y, wide$block, wide$z, FUN = length)
share <- count / size
weight <- size^2 / (share * count * (size - 1))
glmnet.control(fdev = 0, devmax = 1)
for (rule in c("1se", "min")) {
  fits <- lapply(0:1, function(arm) {
    rows <- wide$z == arm
    a <- (x * sqrt(weight / (1 - share)))[rows, ]
    b <- (wide$y * sqrt(weight * (1 - share)))[rows]
    cv.glmnet(a, b, foldid = wide$fold[rows], lambda = glmnet(a, b)$lambda, thresh = 1e-14,
              maxit = 1e7)
  })
  name <- paste0("lambda.", rule)
  gamma <- Reduce(`+`, lapply(fits, function(fit) as.numeric(coef(fit, s = name))[-1]))
  residual <- wide$y - drop(x %*% gamma)
  expected[[paste0("lasso_", rule)]] <- list(
    estimate = sum(residual * (2 * wide$z - 1) / share) / nrow(wide),
    penalty = sapply(fits, `[[`, name), coef = gamma
  )
}
sets$wide <- wide

for (name in names(sets)) write.csv(sets[[name]], paste0(name, ".csv"), row.names = FALSE)
expected$versions <- sapply(c("estimatr", "glmnet"), function(p) format(packageVersion(p)),
                            simplify = FALSE)
write_json(expected, "expected.json", digits = NA, auto_unbox = TRUE, pretty = TRUE)
