/* The reactor of support/reactor.py as a model-exchange FMU. FMI is 2 or 3; SLOPE_ERROR spoils one derivative.
   Like many real ones, it gives derivatives by a parameter only in FMI 3. */
#include <math.h>
#include <stdlib.h>
#include <string.h>

/* The value references. */
enum { TIME, CA, CB, DCA, DCB, FLOW, TEMPERATURE, FEED, K0, PRODUCT, K, COUNT };
enum { OK = 0, ERROR = 3, BY_PARAMETERS = FMI == 3 };

static double rate_constant(const double *v) { return v[K0] * exp(-4000 * (1 / v[TEMPERATURE] - 1 / 350.)); }

static void *instantiate(void) {
    static const double start[COUNT] = {[CA] = 1, [CB] = 0.5, [FLOW] = 0.01, [TEMPERATURE] = 350, [FEED] = 2, [K0] = 0.01};
    return memcpy(malloc(sizeof start), start, sizeof start);
}

static int get(double *v, const unsigned *references, size_t count, double *values) {
    double k = v[K] = rate_constant(v);
    v[DCA] = v[FLOW] * (v[FEED] - v[CA]) - k * v[CA];
    v[DCB] = k * v[CA] - v[FLOW] * v[CB] - 20 * k * k * v[CB];
    v[PRODUCT] = v[FLOW] * v[CB];
    for (size_t i = 0; i < count; i++) values[i] = v[references[i]];
    return v[TEMPERATURE] > 0 ? OK : ERROR;
}

static int set(double *v, const unsigned *references, size_t count, const double *values) {
    for (size_t i = 0; i < count; i++) v[references[i]] = values[i];
    return OK;
}

static int differentiate(const double *v, const unsigned *unknowns, size_t unknown_count, const unsigned *knowns,
                         size_t known_count, const double *seeds, double *results) {
    double d[COUNT] = {0}, k = rate_constant(v);
    set(d, knowns, known_count, seeds);
    double dk = d[K] = k * (BY_PARAMETERS * d[K0] / v[K0] + 4000 * d[TEMPERATURE] / pow(v[TEMPERATURE], 2));
    d[DCA] = d[FLOW] * (v[FEED] - v[CA]) + v[FLOW] * (d[FEED] * (1 + SLOPE_ERROR) - d[CA]) - dk * v[CA] - k * d[CA];
    d[DCB] = dk * v[CA] + k * d[CA] - d[FLOW] * v[CB] - v[FLOW] * d[CB] - 20 * k * (2 * dk * v[CB] + k * d[CB]);
    d[PRODUCT] = d[FLOW] * v[CB] + v[FLOW] * d[CB];
    for (size_t i = 0; i < unknown_count; i++) results[i] = d[unknowns[i]];
    return OK;
}

#define IDLE(name) int name(void) { return OK; }

#if FMI == 2
void *fmi2Instantiate(void) { return instantiate(); }
void fmi2FreeInstance(void *v) { free(v); }
int fmi2GetReal(void *v, const unsigned *r, size_t n, double *x) { return get(v, r, n, x); }
int fmi2SetReal(void *v, const unsigned *r, size_t n, const double *x) { return set(v, r, n, x); }
int fmi2GetDerivatives(void *v, double *x, size_t n) { return get(v, (unsigned[]){DCA, DCB}, n, x); }
int fmi2SetContinuousStates(void *v, const double *x, size_t n) { return set(v, (unsigned[]){CA, CB}, n, x); }
int fmi2GetDirectionalDerivative(void *v, const unsigned *u, size_t nu, const unsigned *k, size_t nk, const double *s,
                                 double *x) { return differentiate(v, u, nu, k, nk, s, x); }
int fmi2NewDiscreteStates(void *v, int *flags) { memset(flags, 0, 5 * sizeof(int)); return OK; }
IDLE(fmi2Reset) IDLE(fmi2SetupExperiment) IDLE(fmi2EnterInitializationMode) IDLE(fmi2ExitInitializationMode)
IDLE(fmi2EnterContinuousTimeMode) IDLE(fmi2SetTime) IDLE(fmi2GetInteger) IDLE(fmi2SetInteger) IDLE(fmi2GetBoolean)
IDLE(fmi2SetBoolean) IDLE(fmi2GetString) IDLE(fmi2SetString)
#else
void *fmi3InstantiateModelExchange(void) { return instantiate(); }
void fmi3FreeInstance(void *v) { free(v); }
int fmi3GetFloat64(void *v, const unsigned *r, size_t n, double *x) { return get(v, r, n, x); }
int fmi3SetFloat64(void *v, const unsigned *r, size_t n, const double *x) { return set(v, r, n, x); }
int fmi3GetDirectionalDerivative(void *v, const unsigned *u, size_t nu, const unsigned *k, size_t nk, const double *s,
                                 size_t ns, double *x) { return differentiate(v, u, nu, k, nk, s, x); }
int fmi3UpdateDiscreteStates(void *v, _Bool *a, _Bool *b, _Bool *c, _Bool *d, _Bool *e) {
    return *a = *b = *c = *d = *e = 0;
}
IDLE(fmi3Reset) IDLE(fmi3EnterInitializationMode) IDLE(fmi3ExitInitializationMode) IDLE(fmi3EnterContinuousTimeMode)
IDLE(fmi3SetTime) IDLE(fmi3GetInt32) IDLE(fmi3SetInt32) IDLE(fmi3GetBoolean) IDLE(fmi3SetBoolean) IDLE(fmi3GetString)
IDLE(fmi3SetString)
#endif
