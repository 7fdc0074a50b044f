// What the module asks of a tensor. It asks through Python, so it needs none of torch's headers.
#pragma once

#include <Python.h>
#include <stdbool.h>

// The names of a tensor's attributes, which are made once, when the module is imported.
static struct {
    PyObject *data_ptr, *dtype, *is_contiguous, *is_cpu, *is_neg, *layout;
} names;

static bool make_names(void) {
#define MAKE(name) (names.name = PyUnicode_InternFromString(#name))
    return MAKE(data_ptr) && MAKE(dtype) && MAKE(is_contiguous) && MAKE(is_cpu) && MAKE(is_neg) &&
           MAKE(layout);
#undef MAKE
}

// Takes over the reference to `found`, which is NULL if an exception is set.
static bool is_object(PyObject *found, PyObject *expected) {
    Py_XDECREF(found);
    return found == expected;
}

static void *address_of(PyObject *tensor) {
    PyObject *number = PyObject_CallMethodObjArgs(tensor, names.data_ptr, NULL);
    void *address = number ? PyLong_AsVoidPtr(number) : NULL;
    Py_XDECREF(number);
    return address;
}

// The address of a tensor whose values lie in order in its own memory, and else NULL. Some tensors only imply
// their values: a negated view, a lazy zero, or a wrapper that torch.func has left behind.
static void *plain_address(PyObject *tensor) {
    if (!is_object(PyObject_CallMethodObjArgs(tensor, names.is_contiguous, NULL), Py_True) ||
        !is_object(PyObject_CallMethodObjArgs(tensor, names.is_neg, NULL), Py_False))
        return NULL;
    void *address = address_of(tensor);
    if (!address && PyErr_Occurred() && PyErr_ExceptionMatches(PyExc_RuntimeError)) // it has no memory
        PyErr_Clear();
    return address;
}

// A new reference to a copy that has a plain address, unless it is empty.
static PyObject *plain_copy(PyObject *tensor) {
    const char *const steps[] = {"detach", "clone", "contiguous"};
    Py_INCREF(tensor);
    for (size_t k = 0; tensor && k < sizeof steps / sizeof *steps; k++) {
        PyObject *next = PyObject_CallMethod(tensor, steps[k], NULL);
        Py_DECREF(tensor);
        tensor = next;
    }
    return tensor;
}

// The classes and the layout of the tensors that the kernel can read, and the dtype of one job.
typedef struct {
    PyObject *tensor, *parameter, *layout, *dtype;
} Fit;

static bool fits(PyObject *tensor, const Fit *fit) {
    PyObject *type = (PyObject *)Py_TYPE(tensor);
    return (type == fit->tensor || type == fit->parameter) &&
           is_object(PyObject_GetAttr(tensor, names.is_cpu), Py_True) &&
           is_object(PyObject_GetAttr(tensor, names.layout), fit->layout) &&
           is_object(PyObject_GetAttr(tensor, names.dtype), fit->dtype);
}
