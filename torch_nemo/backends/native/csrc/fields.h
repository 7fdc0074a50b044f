// Fills a job from a dict, by the names of its fields. A field that the dict leaves out stays zero.
#pragma once

#include <Python.h>
#include <stddef.h>

#include "tensors.h"

// A TENSOR is used as it is. An INPUT is copied first, unless its values lie in order in its own memory.
typedef enum { TENSOR, INPUT, OBJECT, INT, SIZE, REAL, THREE_SIZES, NESTED } FieldType;

// A table of these ends in one with no name.
typedef struct Field {
    const char *name;
    FieldType type;
    size_t offset;
    const struct Field *nested;
} Field;

#define FIELD(Job, member, type) {#member, type, offsetof(Job, member), NULL}
#define NESTED_FIELD(Job, member, fields) {#member, NESTED, offsetof(Job, member), fields}

static int read_fields(PyObject *values, const Field *fields, void *job);

// The dict keeps each tensor alive during the call, so a copy takes the place of its original there.
static void read_input(PyObject *values, PyObject *name, PyObject *tensor, void **to) {
    *to = tensor == Py_None ? NULL : plain_address(tensor);
    if (*to || tensor == Py_None || PyErr_Occurred())
        return;
    PyObject *copy = plain_copy(tensor);
    if (copy && PyDict_SetItem(values, name, copy) == 0)
        *to = address_of(copy);
    Py_XDECREF(copy);
}

static int read_field(PyObject *values, PyObject *name, PyObject *value, const Field *field, void *to) {
    long long *sizes = to;
    switch (field->type) {
    case TENSOR:
        *(void **)to = value == Py_None ? NULL : address_of(value);
        break;
    case INPUT:
        read_input(values, name, value, to);
        break;
    case OBJECT:
        *(PyObject **)to = value == Py_None ? NULL : value;
        break;
    case INT:
        *(int *)to = (int)PyLong_AsLong(value);
        break;
    case SIZE:
        *sizes = PyLong_AsLongLong(value);
        break;
    case REAL:
        *(double *)to = PyFloat_AsDouble(value);
        break;
    case THREE_SIZES:
        return PyArg_ParseTuple(value, "LLL", sizes, sizes + 1, sizes + 2);
    case NESTED:
        return read_fields(value, field->nested, to);
    }
    return !PyErr_Occurred();
}

// Returns 0 with an exception set if a name is unknown or a value has the wrong type.
static int read_fields(PyObject *values, const Field *fields, void *job) {
    if (!values || !PyDict_Check(values)) {
        PyErr_SetString(PyExc_TypeError, "a job's fields must be given by name");
        return 0;
    }
    PyObject *name, *value;
    const Field *field = fields; // The names usually come in order, so each search starts at the last match.
    for (Py_ssize_t place = 0; PyDict_Next(values, &place, &name, &value);) {
        const Field *first = field;
        while (PyUnicode_CompareWithASCIIString(name, field->name) != 0) {
            field = field[1].name ? field + 1 : fields;
            if (field == first) {
                PyErr_Format(PyExc_TypeError, "this job has no field %R", name);
                return 0;
            }
        }
        if (!read_field(values, name, value, field, (char *)job + field->offset))
            return 0;
        field = field[1].name ? field + 1 : fields;
    }
    return 1;
}
