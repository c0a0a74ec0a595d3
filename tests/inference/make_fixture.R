# Writes from_r.json. Run it in this folder: Rscript make_fixture.R
library(MASS); library(sandwich); library(survival)
set.seed(5)
n <- 60
d <- data.frame(x = round(rnorm(n), 2), z = round(runif(n), 2), g = sample(letters[1:9], n, TRUE),
                w = sample(1:4, n, TRUE), t = round(runif(n, 1, 3), 1), trials = sample(3:9, n, TRUE))
eta <- 0.4 + 0.5 * d$x - 0.6 * d$z
d$count <- rnbinom(n, mu = 2 * d$t * exp(eta), size = 3)
d$size <- round(rgamma(n, 3 * d$w, 3 * d$w / exp(eta)), 4)
d$wins <- rbinom(n, d$trials, pnorm(eta))
life <- rweibull(n, 1.6, exp(eta)); end <- runif(n, 0.5, 3)
d$time <- round(pmin(life, end), 4); d$event <- as.numeric(life <= end)
new <- data.frame(x = c(-1, 0.3, 2.5), z = c(0.1, 0.5, 1), t = c(1, 2, 4))
tight <- glm.control(1e-15, 200)
kinds <- setNames(nm = paste0("HC", 0:3))

# confint() interpolates its profile, so the limits are found by refitting.
limits <- function(fit, statistic) t(sapply(seq_along(coef(fit)), function(j) sapply(c(-1, 1), function(side)
  uniroot(function(b) statistic(j, b) - qchisq(0.95, 1),
          coef(fit)[j] + c(0, 3 * side * sqrt(vcov(fit)[j, j])), tol = 1e-12)$root)))

describe <- function(formula, family, weights = rep(1, n)) {
  environment(formula) <- environment()
  fit <- glm(formula, family, d, weights, control = tight)
  fit <- update(fit, start = coef(fit))  # so that the working weights are those at the estimate
  small <- update(fit, . ~ . - x - z, start = NULL)
  X <- model.matrix(fit); phi <- summary(fit)$dispersion
  offset <- if (is.null(fit$offset)) 0 else fit$offset
  held <- function(j, b) (glm.fit(X[, -j], fit$y, fit$prior.weights, coef(fit)[-j], offset = offset + b * X[, j],
                                  family = family, control = tight)$deviance - deviance(fit)) / phi
  link <- predict(fit, new, se.fit = TRUE)
  lr <- anova(small, fit, test = "Chisq"); rao <- anova(small, fit, test = "Rao")
  list(coef = coef(fit), cov = vcov(fit), link = link$fit, link_se = link$se.fit,
       residuals = lapply(setNames(nm = c("response", "pearson", "deviance", "working")), residuals, object = fit),
       leverage = hatvalues(fit), cook = cooks.distance(fit),
       sandwich = lapply(kinds, function(k) vcovHC(fit, k)),
       clustered = lapply(kinds, function(k) vcovCL(fit, d$g, type = k)),
       profile = limits(fit, held), interpolated = suppressMessages(confint(fit)),
       lr = c(lr$Deviance[2] / phi, lr$`Pr(>Chi)`[2]), score = c(rao$Rao[2] / phi, rao$`Pr(>Chi)`[2]),
       f = if (phi != 1) unlist(anova(small, fit, test = "F")[2, c("F", "Pr(>F)")]))
}

nb <- glm.nb(count ~ x + z, d, control = glm.control(1e-13, 200))
weibull <- function(model, ...) do.call(survreg, list(model, d, ..., control = survreg.control(rel.tolerance = 1e-13)))
life <- weibull(Surv(time, event) ~ x + z)
X <- model.matrix(life)
held <- function(j, b) 2 * (life$loglik[2] - weibull(Surv(time, event) ~ 0 + X[, -j] + offset(b * X[, j]))$loglik[2])
link <- predict(life, new, type = "lp", se.fit = TRUE)

jsonlite::write_json(list(
  data = d, new = new,
  poisson = describe(count ~ x + z + offset(log(t)), poisson()),
  quasi = describe(count ~ x + z + offset(log(t)), quasipoisson()),
  gamma = describe(size ~ x + z, Gamma("log"), d$w),
  binomial = describe(cbind(wins, trials - wins) ~ x + z, binomial()),
  negative_binomial = list(pearson = residuals(nb, "pearson"), deviance = residuals(nb), leverage = hatvalues(nb),
                           cook = cooks.distance(nb), working = residuals(nb, "working")),
  weibull = list(coef = c(coef(life), -log(life$scale)), cov = vcov(life), link = link$fit, link_se = link$se.fit,
                 HC0 = sandwich(life), clustered = vcovCL(life, d$g), profile = limits(life, held),
                 lr_shape = 2 * (life$loglik[2] - weibull(Surv(time, event) ~ x + z, scale = 1)$loglik[2]))
), "from_r.json", digits = 11, dataframe = "columns")
