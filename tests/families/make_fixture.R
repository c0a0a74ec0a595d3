# Writes from_r.json: Rscript make_fixture.R. The data are those of MASS, survival, pscl, VGAM and datasets.
suppressMessages({library(survival); library(MASS); library(pscl); library(VGAM); library(statmod); library(mgcv)})
tight <- survreg.control(rel.tolerance = 1e-13, maxiter = 200)
of_survreg <- function(f) list(coef = unname(c(coef(f), log(f$scale))), se = unname(sqrt(diag(vcov(f)))), loglik = f$loglik[2])
out <- list(gehan = gehan, tobin = tobin, faithful = faithful["waiting"], lirat = lirat, articles = bioChemists[c("art", "ment", "kid5")])

for (dist in c("weibull", "lognormal", "loglogistic")) {
  f <- survreg(Surv(time, cens) ~ treat, gehan, dist = dist, control = tight)
  new <- data.frame(treat = c("6-MP", "control")); lp <- predict(f, new, type = "lp")
  sf <- 1 - psurvreg(10, lp, f$scale, dist)
  out[[dist]] <- c(of_survreg(f), lapply(list(median = predict(f, new, type = "quantile", p = 0.5), sf = sf,
    hazard = dsurvreg(10, lp, f$scale, dist) / sf), unname))
  # The same remissions, as if some patients had been seen only every four weeks.
  visits <- transform(gehan, lower = ifelse(cens == 1 & pair > 5, 4 * ceiling(time / 4) - 4, time),
    upper = ifelse(cens == 0, NA, ifelse(pair > 5, 4 * ceiling(time / 4), time)))
  f <- survreg(Surv(ifelse(lower == 0, NA, lower), upper, type = "interval2") ~ treat, visits, dist = dist, control = tight)
  out[[paste0("interval_", dist)]] <- of_survreg(f)
}
out$visits <- visits
km <- survfit(Surv(time, cens) ~ 1, gehan, subset = treat == "6-MP")
out$kaplan_meier <- list(time = km$time, survival = km$surv)
late <- survfit(Surv(time / 2, time, cens) ~ 1, gehan)
out$delayed_entry <- list(time = late$time, survival = late$surv)
out$tobit <- of_survreg(survreg(Surv(durable, durable > 0, type = "left") ~ age + quant, tobin, dist = "gaussian", control = tight))

f <- hurdle(art ~ ment + kid5 | ment, bioChemists, dist = "negbin", control = hurdle.control(reltol = 1e-15))
out$hurdle <- list(coef = unname(c(coef(f, "count"), log(f$theta), -coef(f, "zero"))), loglik = c(logLik(f)),
  fitted = unname(fitted(f)[1:5]), expected = unname(colSums(predict(f, type = "prob"))[1:6]))
f <- vglm(cbind(R, N - R) ~ hb, betabinomial(zero = 2), lirat, epsilon = 1e-13, maxit = 200)
out$beta_binomial <- list(coef = unname(coef(f)[c(1, 3, 2)] * c(1, 1, -1)), loglik = c(logLik(f)))
w <- faithful$waiting; p <- 0.5; m <- c(50, 80); v <- c(25, 25)
for (step in 1:2000) {
  a <- p * dnorm(w, m[1], sqrt(v[1])); b <- (1 - p) * dnorm(w, m[2], sqrt(v[2])); z <- cbind(a, b) / (a + b)
  p <- mean(z[, 1]); m <- colSums(z * w) / colSums(z); v <- colSums(z * outer(w, m, "-")^2) / colSums(z)
}
out$mixture <- list(coef = unname(c(m[1], log(v[1]), m[2], log(v[2]), qlogis(p))), loglik = sum(log(a + b)))

f <- glm(durable ~ age + quant, statmod::tweedie(1.4, 0), tobin, control = list(epsilon = 1e-15, maxit = 200))
out$tweedie <- list(coef = unname(coef(f)), se = unname(sqrt(diag(vcov(f)))), dispersion = summary(f)$dispersion, deviance = deviance(f))
# mgcv's log-density, maximised: its own "ML" treats the power and the scale in another way.
loss <- function(b) -sum(ldTweedie(tobin$durable, exp(b[1] + b[2] * tobin$age), p = 1 + plogis(b[4]), phi = exp(b[3]))[, 1])
best <- list(par = c(0, 0, 1, 0))
for (step in 1:5) best <- optim(best$par, loss, method = "BFGS", control = list(reltol = 1e-16, ndeps = rep(1e-5, 4), parscale = c(1, 0.02, 1, 1)))
out$tweedie_power <- list(coef = best$par, loglik = -best$value)
grid <- expand.grid(y = c(0, 0.01, 1, 30, 2000), dispersion = c(0.02, 1, 20), power = c(1.05, 1.5, 1.95))
grid$mean <- 1.1 * grid$y + 0.1
grid$loglik <- mapply(function(y, m, p, d) ldTweedie(y, m, p = p, phi = d)[1], grid$y, grid$mean, grid$power, grid$dispersion)
out$tweedie_density <- grid
jsonlite::write_json(out, "from_r.json", digits = NA, dataframe = "columns", auto_unbox = TRUE, na = "null")
