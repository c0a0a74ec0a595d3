# Writes from_glmnet.json: Rscript make_fixture.R
library(glmnet)
set.seed(1)
glmnet.control(fdev = 0, devmax = 1, epsnr = 1e-15, mxitnr = 500)
n <- 60
x <- round(sweep((matrix(rnorm(n * 80), n) + 0.5 * rnorm(n)), 2, rep(c(1, 3, 0.2, 1), 20), "*") + 1, 2)
eta <- 0.6 * x[, 1] - 0.2 * x[, 2] + x[, 3] - 0.8
w <- round(runif(n, 0.5, 2), 2)
offset <- round(rnorm(n, 0, 0.3), 2)
y <- list(gaussian = round(eta + rnorm(n), 2), binomial = rbinom(n, 1, plogis(eta)), poisson = rpois(n, exp(eta)),
          gamma = round(rgamma(n, 3, 3 / exp(eta)), 3))
folds <- rep(1:3, 20)

# glmnet rescales the factors to a mean of 1, which these have. Given "gaussian" it would scale a ridge by sd(y).
case <- function(name, family, columns, alpha = 1, weighted = FALSE, factors = rep(1, columns), standardize = TRUE,
                 intercept = TRUE, cv = FALSE) {
  arguments <- list(x[, 1:columns], y[[name]], family = family, alpha = alpha, weights = if (weighted) w,
                    offset = if (weighted) offset, penalty.factor = factors, standardize = standardize,
                    intercept = intercept, thresh = 1e-22, maxit = 1e8, nlambda = 6)
  fit <- do.call(glmnet, arguments)
  if (cv) held_out <- do.call(cv.glmnet, c(arguments, list(foldid = folds, lambda = fit$lambda)))
  list(family = name, columns = columns, l1_ratio = alpha, weighted = weighted, factors = factors,
       standardize = standardize, intercept = intercept, strengths = fit$lambda, coef = t(as.matrix(coef(fit))),
       deviance = if (cv) held_out$cvm, deviance_se = if (cv) held_out$cvsd)
}
cases <- list(
  gaussian = case("gaussian", "gaussian", 8),
  gaussian_wide = case("gaussian", "gaussian", 80),
  gaussian_mixed = case("gaussian", gaussian(), 8, 0.5, weighted = TRUE),
  binomial = case("binomial", "binomial", 8, cv = TRUE),
  binomial_wide = case("binomial", "binomial", 80, 0.7),
  binomial_ridge = case("binomial", "binomial", 8, 0),
  binomial_no_intercept = case("binomial", "binomial", 8, intercept = FALSE),
  poisson_factors = case("poisson", "poisson", 8, 0.5, weighted = TRUE, factors = c(0, 2, 1, 1, 0.5, 1.5, 1, 1)),
  poisson_raw = case("poisson", "poisson", 8, standardize = FALSE),
  gamma = case("gamma", Gamma("log"), 8)
)
jsonlite::write_json(list(x = x, y = y, weights = w, offset = offset, folds = folds, cases = cases), "from_glmnet.json",
                     digits = 12, auto_unbox = TRUE, null = "null")
