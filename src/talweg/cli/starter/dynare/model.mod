// A New Keynesian model with a demand shock. Replace it with your own. Each call runs the whole file.
var x p r d;
varexo e;
parameters beta kappa phi rho;

beta = 0.99;
kappa = 0.1;
phi = 1.5;
rho = 0.8;

model(linear);
x = x(+1) - (r - p(+1)) + d;
p = beta * p(+1) + kappa * x;
r = phi * p;
d = rho * d(-1) + e;
end;

shocks;
var e; stderr 0.5;
end;

stoch_simul(order = 1, irf = 0, ar = 1, noprint, nograph, nodecomposition) x p r;
