# Writes from_r.json: Rscript make_fixture.R, in this folder.
suppressMessages({library(jsonlite); library(splines); library(MASS)})
set.seed(7)
n <- 48
d <- data.frame(x = round(runif(n, 1, 5), 2), z = round(rnorm(n), 2), g = sample(c("a", "B", "c"), n, TRUE),
                h = sample(c("u", "v", "w"), n, TRUE), flag = runif(n) < 0.5, dose = sample(c(1, 2, 10), n, TRUE),
                t = round(runif(n, 1, 3), 1), w = sample(1:3, n, TRUE))
d$y <- rpois(n, d$t * exp(0.3 * d$x))
d$s <- rbinom(n, 8, plogis(d$z))
d$f <- sample(1:5, n, TRUE)
d$answer <- ifelse(runif(n) < plogis(d$z), "yes", "no")
d$x[3] <- NA; d$g[7] <- NA; d$y[11] <- NA; d$z[20] <- NA; d$flag[25] <- NA; d$t[30] <- NA
d$g <- factor(d$g, levels = c("a", "B", "c"))
new <- data.frame(x = c(1.5, 4.2, 2), z = c(0.3, -1, 5), g = c("c", "c", "B"), h = c("w", "v", "w"),
                  flag = TRUE, dose = c(10, 2, 2), t = c(1, 2, 3))

new$g <- factor(new$g, levels = levels(d$g))

formulas <- c("y ~ x * g", "y ~ g:x + z + g", "y ~ 0 + g + h", "y ~ h + g + g:h", "y ~ g / x", "y ~ x:flag",
              "y ~ (x + z + h)^2 - x:z", "y ~ log(x) + I(x^2) + sqrt(t) + I((2*z)^2)", "y ~ scale(x) + scale(z)",
              "y ~ bs(x, df = 5)", "y ~ ns(z, df = 4) + ns(x, df = 1)", "y ~ poly(dose, 2) * flag",
              "y ~ factor(dose) + I(x > 3)", "y ~ relevel(g, 'c') - 1 + x", "y ~ x + relevel(g, ref = 'c')",
              "y ~ I(flag + (z > 0)) + ifelse(x > 2, z, 0)", "y ~ 1")
designs <- lapply(formulas, function(text) {
  frame <- model.frame(as.formula(text), d)
  terms <- delete.response(terms(frame))
  list(formula = text, rows = as.integer(rownames(frame)) - 1, X = signif(unname(model.matrix(terms, frame)), 11),
       new = signif(unname(model.matrix(terms, model.frame(terms, new, xlev = .getXlevels(terms, frame)))), 11))
})

tight <- glm.control(epsilon = 1e-13)
report <- function(fit) list(coef = unname(coef(fit)), se = unname(sqrt(diag(vcov(fit)))), deviance = deviance(fit),
                             predicted = unname(predict(fit, new, type = "response")))
aliased <- glm(y ~ x + I(2 * x) + z + offset(log(t)), poisson, d, weights = w, control = tight)
fits <- list(
  rates = report(glm(y ~ x + g + offset(log(t)), poisson, d, weights = w, control = tight)),
  counts = report(glm(cbind(s, f) ~ z + h, binomial, d, control = tight)),
  text = report(glm(factor(answer) ~ z + h, binomial, d, control = tight)),
  aliased = list(coef = unname(coef(aliased)))
)
write_json(list(data = d, new = new, designs = designs, fits = fits), "from_r.json", dataframe = "columns",
           digits = NA, na = "null", auto_unbox = TRUE)
