// The Python module. It reads only the addresses of tensors, through the limited API, so one build serves
// every version of Python and of torch. Each function takes `Machine.settings` of library.py, and then the
// fields of its job as keywords.
// Newer headers break `#` formats and the Py_RETURN macros for older Pythons, so neither is used.
#include <Python.h>
#include <stdlib.h>
#include <string.h>

#include "jobs.h"

extern const Variant scalar_4, scalar_8, baseline_4, baseline_8, avx2_4, avx2_8, avx512_4, avx512_8;

// By instruction set, then by dtype.
static const Variant *const VARIANTS[][2] = {
    {&baseline_4, &baseline_8}, {&avx2_4, &avx2_8}, {&avx512_4, &avx512_8}};
static const Variant *const SCALAR_VARIANTS[2] = {&scalar_4, &scalar_8};
// Up to this batch size, solving the samples one by one beats a tile that is mostly empty.
enum { FEW_SAMPLES = 2 };
// For so few samples, a matrix with this many units is faster with its zeros than without them.
enum { LEAST_WHOLE_ROWS = 32, MOST_WHOLE_ROWS = 256 };

static int usable_instruction_sets(void) {
#if defined(__x86_64__)
    if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma"))
        return 1;
    bool wide = __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq");
    return wide && __builtin_cpu_supports("avx512vl") ? 3 : 2;
#else
    return 1;
#endif
}

// One call from Python.
typedef struct {
    Team team;
    int instruction_set, doubles;
    PyThreadState *python;
} Call;

// False means that an exception is set, here and below.
static bool read_settings(PyObject *settings, Call *call) {
    unsigned long long openmp;
    if (!PyArg_ParseTuple(settings, "ipiK", &call->instruction_set, &call->doubles, &call->team.threads,
                          &openmp))
        return false;
    call->team.borrow = (Borrow)(uintptr_t)openmp;
    if (call->instruction_set < 0 || call->instruction_set >= usable_instruction_sets()) {
        PyErr_SetString(PyExc_ValueError, "this processor lacks that instruction set");
        return false;
    }
    return true;
}

static bool read_call(PyObject *args, PyObject *keywords, Call *call, const Field *fields, void *job) {
    PyObject *settings;
    return PyArg_ParseTuple(args, "O", &settings) && read_settings(settings, call) &&
           read_fields(keywords, fields, job);
}

static bool signal_raised(void *context) {
    Call *call = context;
    PyEval_RestoreThread(call->python);
    bool raised = PyErr_CheckSignals() < 0;
    call->python = PyEval_SaveThread();
    return raised;
}

// Releases the GIL.
static const Variant *begin(Call *call) {
    call->team.interrupted = signal_raised;
    call->team.context = call;
    call->python = PyEval_SaveThread();
    return VARIANTS[call->instruction_set][call->doubles];
}

// Takes the GIL back. False means that an exception is set.
static bool end(Call *call) {
    PyEval_RestoreThread(call->python);
    if (call->team.out_of_memory && !PyErr_Occurred())
        PyErr_SetString(PyExc_MemoryError, "torch-nemo's kernel cannot allocate its working memory");
    return !PyErr_Occurred();
}

// Rows live in a capsule, so that Python can keep them for another solve. Nothing changes them there.
static const char ROWS_NAME[] = "torch_nemo rows";

static void free_rows(PyObject *capsule) {
    Team uncounted = {0};
    Rows *rows = PyCapsule_GetPointer(capsule, ROWS_NAME);
    void *parts[] = {rows->starts,    rows->offsets, rows->values, rows->diagonal,
                     rows->magnitude, rows->places,  rows->wraps};
    for (size_t k = 0; k < sizeof parts / sizeof *parts; k++)
        team_free(&uncounted, parts[k]);
    free(rows);
}

static bool takes_whole_rows(const Solve *job) {
    int64_t size = job->halves;
    for (int axis = 0; axis < 3; axis++)
        size *= job->sides[axis] * job->taps[axis];
    return size == 1 && job->batch <= FEW_SAMPLES && job->channels >= LEAST_WHOLE_ROWS &&
           job->channels <= MOST_WHOLE_ROWS;
}

// A new reference to the job's kept rows if they are of the kind that it takes, or else to empty ones.
static PyObject *rows_capsule(const Solve *job) {
    const Rows *kept = job->kept_rows ? PyCapsule_GetPointer(job->kept_rows, ROWS_NAME) : NULL;
    if (job->kept_rows && !kept)
        return NULL;
    if (kept && (kept->dot != NULL) == takes_whole_rows(job))
        return Py_NewRef(job->kept_rows);
    Rows *rows = calloc(1, sizeof(Rows));
    PyObject *capsule = rows ? PyCapsule_New(rows, ROWS_NAME, free_rows) : PyErr_NoMemory();
    if (!capsule)
        free(rows);
    return capsule;
}

// The samples' status is one block, which `PackedReport` in report.py reads. Returns its bytes, less the
// steps.
static size_t allocate_status(Call *call, Solve *job) {
    size_t batch = (size_t)job->batch, reals = batch * (call->doubles ? 8 : 4), bytes = 3 * reals + 2 * batch;
    job->steps = team_allocate(&call->team, batch * sizeof(int64_t) + bytes);
    if (job->steps) {
        char *status = memset(job->steps + batch, 0, bytes);
        job->residual = status, job->relative = status + reals, job->error_bound = status + 2 * reals;
        job->converged = (bool *)(status + 3 * reals), job->stalled = job->converged + batch;
    }
    return bytes;
}

// A prepared solve lives in a capsule too. It has all but the tensors.
static const char PREPARED_NAME[] = "torch_nemo prepared solve";

static void free_prepared(PyObject *capsule) {
    free(PyCapsule_GetPointer(capsule, PREPARED_NAME));
}

static PyObject *prepare(PyObject *self, PyObject *args, PyObject *keywords) {
    Solve *job = calloc(1, sizeof(Solve));
    if (!job)
        return PyErr_NoMemory();
    PyObject *capsule =
        read_fields(keywords, FORM_FIELDS, job) ? PyCapsule_New(job, PREPARED_NAME, free_prepared) : NULL;
    if (!capsule)
        free(job);
    return capsule;
}

static bool read_solve(PyObject *args, PyObject *keywords, Call *call, Solve *job) {
    PyObject *settings, *capsule;
    if (!PyArg_ParseTuple(args, "OO", &settings, &capsule) || !read_settings(settings, call))
        return false;
    const Solve *prepared = PyCapsule_GetPointer(capsule, PREPARED_NAME);
    if (prepared)
        *job = *prepared;
    return prepared && read_fields(keywords, SOLVE_FIELDS, job);
}

static PyObject *solve(PyObject *self, PyObject *args, PyObject *keywords) {
    Call call = {0};
    Solve job;
    PyObject *capsule = read_solve(args, keywords, &call, &job) ? rows_capsule(&job) : NULL;
    if (!capsule)
        return NULL;
    Rows *rows = PyCapsule_GetPointer(capsule, ROWS_NAME);
    const Variant *variant = begin(&call);
    Team *team = &call.team;
    size_t status_bytes = allocate_status(&call, &job);
    if (capsule != job.kept_rows)
        *rows = (takes_whole_rows(&job) ? variant->copy_rows : variant->gather_rows)(team, &job);
    bool too_coarse = rows->largest_magnitude > job.rule.largest_magnitude, passed = true;
    if (!too_coarse && !team->stopped)
        (job.batch <= FEW_SAMPLES ? SCALAR_VARIANTS[call.doubles] : variant)->solve(team, &job, rows);
    bool solved = !too_coarse && !team->stopped;
    long long steps = 0;
    for (int64_t sample = 0; solved && sample < job.batch; sample++) {
        steps = job.steps[sample] > steps ? job.steps[sample] : steps;
        passed &= job.converged[sample];
    }
    PyObject *result = NULL;
    if (end(&call))
        result = Py_BuildValue("LiNNOn", steps, too_coarse, PyBool_FromLong(passed),
                               PyBytes_FromStringAndSize(job.residual, (Py_ssize_t)status_bytes), capsule,
                               (Py_ssize_t)team->peak_bytes);
    team_free(team, job.steps);
    Py_DECREF(capsule);
    return result;
}

static PyObject *first_unfit(PyObject *self, PyObject *args) {
    Fit fit;
    PyObject *tensors;
    if (!PyArg_ParseTuple(args, "(OOO)OO!", &fit.tensor, &fit.parameter, &fit.layout, &fit.dtype,
                          &PyTuple_Type, &tensors))
        return NULL;
    for (Py_ssize_t k = 0; k < PyTuple_Size(tensors); k++) {
        PyObject *tensor = PyTuple_GetItem(tensors, k);
        if (tensor != Py_None && !fits(tensor, &fit))
            return PyErr_Occurred() ? NULL : Py_NewRef(tensor);
    }
    return Py_NewRef(Py_None);
}

static PyObject *same_bytes(PyObject *self, PyObject *args, PyObject *keywords) {
    Comparison job = {0};
    if (!read_fields(keywords, COMPARISON_FIELDS, &job))
        return NULL;
    return PyBool_FromLong(job.bytes == 0 || memcmp(job.one, job.other, (size_t)job.bytes) == 0);
}

static PyObject *constrain(PyObject *self, PyObject *args, PyObject *keywords) {
    Call call = {0};
    Constraint job = {0};
    if (!read_call(args, keywords, &call, CONSTRAINT_FIELDS, &job))
        return NULL;
    begin(&call)->constrain(&call.team, &job);
    return end(&call) ? Py_BuildValue("") : NULL;
}

static PyObject *outer(PyObject *self, PyObject *args, PyObject *keywords) {
    Call call = {0};
    Outer job = {0};
    if (!read_call(args, keywords, &call, OUTER_FIELDS, &job))
        return NULL;
    bool is_sparse = begin(&call)->outer(&call.team, &job);
    return end(&call) ? PyBool_FromLong(is_sparse) : NULL;
}

static PyObject *log_norm(PyObject *self, PyObject *args, PyObject *keywords) {
    Call call = {0};
    LogNorm job = {0};
    if (!read_call(args, keywords, &call, LOG_NORM_FIELDS, &job))
        return NULL;
    double bound = begin(&call)->log_norm(job.matrix, job.n);
    return end(&call) ? PyFloat_FromDouble(bound) : NULL;
}

// Choose the widest vectors that so many values can fill, and return their bytes.
static long long fit_vectors(Call *call, long long values) {
    long long bytes = values * (call->doubles ? 8 : 4);
    while (call->instruction_set > 0 && bytes < 16 << call->instruction_set)
        call->instruction_set--;
    return bytes;
}

static PyObject *scan(PyObject *self, PyObject *args, PyObject *keywords) {
    Call call = {0};
    Recurrence job = {0};
    if (!read_call(args, keywords, &call, SCAN_FIELDS, &job))
        return NULL;
    fit_vectors(&call, job.n);
    begin(&call)->scan(&call.team, &job);
    return end(&call) ? Py_BuildValue("") : NULL;
}

static PyObject *patches(PyObject *self, PyObject *args, PyObject *keywords) {
    Call call = {0};
    Patches job = {0};
    if (!read_call(args, keywords, &call, PATCHES_FIELDS, &job))
        return NULL;
    begin(&call)->patches(&call.team, &job);
    return end(&call) ? Py_BuildValue("") : NULL;
}

static PyObject *graph_pass(PyObject *self, PyObject *args, PyObject *keywords) {
    Call call = {0};
    Graph job = {0};
    if (!read_call(args, keywords, &call, GRAPH_FIELDS, &job))
        return NULL;
    long long bytes = fit_vectors(&call, job.channels);
    const Variant *variant = begin(&call);
    bool by_channel = job.which == PARENTS || job.which == CORRECT;
    variant = bytes < 16 || by_channel ? SCALAR_VARIANTS[call.doubles] : variant;
    long long count = variant->graph_pass(&call.team, &job);
    return end(&call) ? PyLong_FromLongLong(count) : NULL;
}

// Groups the edges by their `own` end, keeping their order. False if an end is not a node.
static bool group_edges(int64_t nodes, int64_t edges, const int64_t *own, const int64_t *other,
                        int64_t *starts, int32_t *neighbours, int32_t *order) {
    for (int64_t node = 0; node <= nodes; node++)
        starts[node] = 0;
    for (int64_t e = 0; e < edges; e++) {
        if (own[e] < 0 || own[e] >= nodes || other[e] < 0 || other[e] >= nodes)
            return false;
        starts[own[e]]++;
    }
    for (int64_t node = 0; node < nodes; node++)
        starts[node + 1] += starts[node];
    for (int64_t e = edges - 1; e >= 0; e--) {
        int64_t place = --starts[own[e]];
        neighbours[place] = (int32_t)other[e], order[place] = (int32_t)e;
    }
    return true;
}

static PyObject *sort_edges(PyObject *self, PyObject *args, PyObject *keywords) {
    Call call = {0};
    EdgeSort job = {0};
    if (!read_call(args, keywords, &call, EDGE_SORT_FIELDS, &job))
        return NULL;
    PyThreadState *python = PyEval_SaveThread();
    bool valid = group_edges(job.nodes, job.edges, job.own, job.other, job.starts, job.neighbours, job.order);
    PyEval_RestoreThread(python);
    return valid ? Py_BuildValue("")
                 : PyErr_Format(PyExc_ValueError, "edge_index must name nodes below %lld", job.nodes);
}

static PyObject *instruction_sets(PyObject *self, PyObject *unused) {
    return PyLong_FromLong(usable_instruction_sets());
}

#define WITH_KEYWORDS(name, doc) {#name, (PyCFunction)(void (*)(void))name, METH_VARARGS | METH_KEYWORDS, doc}

static PyMethodDef functions[] = {
    WITH_KEYWORDS(prepare, "The part of a Solve that has no tensors, as a capsule. It takes no settings."),
    WITH_KEYWORDS(solve, "Run the Solve whose capsule follows the settings. Returns the steps, `too_coarse`, "
                         "whether all samples converged, their status, the rows, and the peak bytes."),
    WITH_KEYWORDS(same_bytes, "Run a Comparison. It takes no settings."),
    WITH_KEYWORDS(constrain, "Run a Constraint."),
    WITH_KEYWORDS(outer, "Run an Outer. Returns False, with no result, if the matrix is too full."),
    {"first_unfit", first_unfit, METH_VARARGS,
     "The first tensor in a tuple that does not meet a Fit, or None."},
    WITH_KEYWORDS(log_norm, "An upper bound on the log norm of a matrix."),
    WITH_KEYWORDS(graph_pass, "Run a Graph. Returns the nodes that have moved, or that are still awake."),
    WITH_KEYWORDS(sort_edges, "Group edges by one of their ends."),
    WITH_KEYWORDS(scan, "Run a Recurrence."),
    WITH_KEYWORDS(patches, "Run one stage of Patches."),
    {"instruction_sets", instruction_sets, METH_NOARGS, "How many of baseline, AVX2 and AVX-512 run here."},
    {NULL, NULL, 0, NULL},
};

static struct PyModuleDef module = {PyModuleDef_HEAD_INIT, .m_name = "_kernel", .m_methods = functions};

PyMODINIT_FUNC PyInit__kernel(void) {
    if (!make_names())
        return NULL;
    PyObject *created = PyModule_Create(&module);
#ifdef Py_GIL_DISABLED
    if (created) // calls share no state
        PyUnstable_Module_SetGIL(created, Py_MOD_GIL_NOT_USED);
#endif
    return created;
}
