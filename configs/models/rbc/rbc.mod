// A real-business-cycle model with a cost of adjusting investment, in logs.
var c k y i a;
varexo e;
parameters alpha beta delta rho sigma phi;

alpha = .33; beta = .99; delta = .025; rho = .9; sigma = .01; phi = 2;

model;
exp(-c) * (1 + phi * (exp(i - k(-1)) - delta))
    = beta * exp(-c(+1)) * (alpha * exp(y(+1) - k) + (1 - delta) * (1 + phi * (exp(i(+1) - k) - delta)));
y = a + alpha * k(-1);
exp(k) = (1 - delta) * exp(k(-1)) + exp(i);
exp(y) = exp(c) + exp(i);
a = rho * a(-1) + sigma * e;
end;

steady_state_model;
a = 0;
k = log((alpha / (1 / beta - 1 + delta))^(1 / (1 - alpha)));
y = alpha * k;
i = log(delta) + k;
c = log(exp(y) - exp(i));
end;

shocks; var e = 1; end;

stoch_simul(order = 1, irf = 0, ar = 1, noprint, nograph, nodecomposition) y c i;
