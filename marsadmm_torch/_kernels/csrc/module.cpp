// The Python module. It sees tensors through DLPack, and so needs neither torch's headers nor its
// libraries. _kernels/compiled.py is its only caller.
#include <Python.h>

#include <cstdint>
#include <new>

#include "job.h"
#include "threads.h"

namespace marsadmm {
namespace {

// DLPack's description of a tensor, which starts its "dltensor" capsule.
struct Description {
  char* data;
  std::int32_t device_type, device_id, ndim;
  std::uint8_t code, bits;
  std::uint16_t lanes;
  const std::int64_t *shape, *strides;
  std::uint64_t byte_offset;
};
constexpr int kCpu = 1, kFloatCode = 2, kBoolCode = 6, kMostDimensions = 8;

// DLPack's table of C functions, which newer torch versions offer. It describes a tensor without
// the allocations of a capsule.
struct Exchange {
  std::uint32_t major, minor;
  void* unused[4];
  int (*describe)(void* tensor, Description* out);
};

// What every tensor of a job must look like. Python packs it as 64-bit integers.
struct Form {
  std::int64_t geometry, batch, n, p, column_major, bits, ndim;
  std::int64_t shape[kMostDimensions], strides[kMostDimensions];
};

// Jobs between their measuring and their step. `owners` keep the tensors' memory alive.
struct Batch {
  std::vector<Job> jobs;
  std::vector<PyObject*> owners;

  ~Batch() {
    for (PyObject* owner : owners) Py_DECREF(owner);
  }
};

struct InstructionSet {
  const char* name;
  void (*run)(Phase, std::vector<Job>&, int);
};

std::vector<InstructionSet> supported() {
  std::vector<InstructionSet> sets{{"baseline", run_baseline}};
#ifdef MARSADMM_X86
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
    sets.push_back({"avx2", run_avx2});
    if (__builtin_cpu_supports("avx512f")) sets.push_back({"avx512", run_avx512});
  }
#endif
  return sets;
}

InstructionSet chosen{"baseline", run_baseline};
PyObject* to_dlpack = nullptr;
const Exchange* exchange = nullptr;

bool describe(PyObject* tensor, Description& found, Batch& batch) {
  PyObject* const owner =
      exchange ? Py_NewRef(tensor) : PyObject_CallFunctionObjArgs(to_dlpack, tensor, nullptr);
  if (!owner) return false;
  batch.owners.push_back(owner);
  if (exchange) return exchange->describe(tensor, &found) == 0;
  const void* const held = PyCapsule_GetPointer(owner, "dltensor");
  if (held) found = *static_cast<const Description*>(held);
  return held != nullptr;
}

bool fits(const Description& tensor, const Form& form, bool flags) {
  if (tensor.device_type != kCpu || tensor.ndim != form.ndim || tensor.lanes != 1) return false;
  if (tensor.code != (flags ? kBoolCode : kFloatCode) || tensor.bits != (flags ? 8 : form.bits))
    return false;
  if (!tensor.data || (tensor.ndim && !tensor.strides)) return false;
  for (int d = 0; d < tensor.ndim; ++d) {
    if (tensor.shape[d] != form.shape[d]) return false;
    if (tensor.shape[d] > 1 && tensor.strides[d] != form.strides[d]) return false;
  }
  return true;
}

// Reads (form, l1 weight, measure memory, *tensors). False if a tensor does not have the form.
bool bind(PyObject* item, Job& job, Batch& batch) {
  if (PyTuple_Size(item) != 3 + kSlots || PyBytes_Size(PyTuple_GetItem(item, 0)) != sizeof(Form))
    return false;
  Form form;
  std::memcpy(&form, PyBytes_AsString(PyTuple_GetItem(item, 0)), sizeof form);
  job.layout = {static_cast<int>(form.geometry), static_cast<Index>(form.batch),
                static_cast<Index>(form.n), static_cast<Index>(form.p), form.column_major != 0};
  job.is_double = form.bits == 64;
  job.l1_weight = PyFloat_AsDouble(PyTuple_GetItem(item, 1));
  job.measure_memory = PyTuple_GetItem(item, 2) == Py_True;
  for (int slot = 0; slot < kSlots; ++slot) {
    PyObject* const tensor = PyTuple_GetItem(item, 3 + slot);
    if (tensor == Py_None) continue;
    Description found{};
    if (!describe(tensor, found, batch) || !fits(found, form, slot == kSupport)) return false;
    job.data[slot] = found.data + found.byte_offset;
  }
  return job.data[kX] && job.data[kGradient] && !PyErr_Occurred();
}

// Whether the job has the state that its estimator will touch.
bool is_complete(const Job& job) {
  const auto has = [&](Slot slot) { return job.data[slot] != nullptr; };
  if (has(kEarlier) && !has(kPrevious)) return false;
  if (job.coefficients.estimator == +kAverage)
    return has(kMemory) && has(kMean) && !has(kAuxiliary);
  return has(kAuxiliary) == has(kDual) &&
         (has(kMemory) || job.coefficients.estimator == +kHeavyBall);
}

// Runs without the GIL. Memory is set aside first, so running out of it changes nothing.
bool run(Phase phase, Batch& batch, int threads) {
  bool done = true;
  PyThreadState* const saved = PyEval_SaveThread();
  try {
    chosen.run(phase, batch.jobs, std::max(threads, 1));
  } catch (const std::bad_alloc&) {
    done = false;
  }
  PyEval_RestoreThread(saved);
  if (!done) PyErr_NoMemory();
  return done;
}

void release(PyObject* capsule) {
  delete static_cast<Batch*>(PyCapsule_GetPointer(capsule, "batch"));
}

template <class Describe>
PyObject* list_of(const Batch& batch, Describe describe) {
  PyObject* list = PyList_New(static_cast<Py_ssize_t>(batch.jobs.size()));
  for (std::size_t i = 0; list && i < batch.jobs.size(); ++i) {
    PyObject* const item = describe(batch.jobs[i]);
    if (!item || PyList_SetItem(list, static_cast<Py_ssize_t>(i), item)) Py_CLEAR(list);
  }
  return list;
}

PyObject* measure(PyObject*, PyObject* arguments) {
  PyObject* items;
  int threads;
  if (!PyArg_ParseTuple(arguments, "O!i", &PyList_Type, &items, &threads)) return nullptr;
  std::unique_ptr<Batch> batch;
  const Py_ssize_t count = PyList_Size(items);
  try {
    batch = std::make_unique<Batch>();
    batch->jobs.resize(static_cast<std::size_t>(count));
    batch->owners.reserve(static_cast<std::size_t>(count) * kSlots);
  } catch (const std::bad_alloc&) {
    return PyErr_NoMemory();
  }
  for (Py_ssize_t i = 0; i < count; ++i) {
    if (bind(PyList_GetItem(items, i), batch->jobs[static_cast<std::size_t>(i)], *batch)) continue;
    if (PyErr_Occurred() && !PyErr_ExceptionMatches(PyExc_Exception)) return nullptr;
    PyErr_Clear();
    Py_RETURN_NONE;
  }
  if (!run(kMeasure, *batch, threads)) return nullptr;
  PyObject* const found = list_of(*batch, [](const Job& job) {
    const Measures& m = job.measures;
    return Py_BuildValue("ddddddddd", m.gradient, m.point, m.violation, m.correction, m.memory,
                         m.checksum, m.point, 0.0, 1.0);
  });
  PyObject* const handle = found ? PyCapsule_New(batch.get(), "batch", release) : nullptr;
  if (handle) batch.release();
  return Py_BuildValue("NN", handle, found);
}

PyObject* advance(Phase phase, PyObject* arguments) {
  PyObject *handle, *items;
  int threads;
  if (!PyArg_ParseTuple(arguments, "OO!i", &handle, &PyList_Type, &items, &threads)) return nullptr;
  auto* const batch = static_cast<Batch*>(PyCapsule_GetPointer(handle, "batch"));
  if (!batch) return nullptr;
  for (std::size_t i = 0; i < batch->jobs.size(); ++i) {
    Job& job = batch->jobs[i];
    PyObject* const item = PyList_GetItem(items, static_cast<Py_ssize_t>(i));
    if (!item) return nullptr;
    if (item == Py_None) {  // another kernel takes this one
      job.layout.batch = 0;
      continue;
    }
    double numbers[sizeof(Coefficients) / sizeof(double)];
    for (Py_ssize_t field = 0; field < static_cast<Py_ssize_t>(std::size(numbers)); ++field) {
      PyObject* const number = PyTuple_GetItem(item, field);
      if (!number) return nullptr;
      numbers[field] = PyFloat_AsDouble(number);
    }
    if (PyErr_Occurred()) return nullptr;
    std::memcpy(&job.coefficients, numbers, sizeof numbers);
    if (!is_complete(job))
      return PyErr_Format(PyExc_ValueError, "the optimizer's state is incomplete");
  }
  if (!run(phase, *batch, threads)) return nullptr;
  return list_of(*batch, [](const Job& job) {
    const Report& r = job.report;
    return Py_BuildValue("dddd", r.length, r.lag, r.gap, r.squares);
  });
}

PyObject* step(PyObject*, PyObject* arguments) { return advance(kStep, arguments); }
PyObject* ascend(PyObject*, PyObject* arguments) { return advance(kAscend, arguments); }

// The bytes in a row of a contiguous CPU tensor, or 0 for any other.
std::int64_t row_bytes(const Description& tensor) {
  if (tensor.device_type != kCpu || !tensor.data || !tensor.ndim || !tensor.strides) return 0;
  std::int64_t entries = 1;
  for (int d = tensor.ndim - 1; d >= 0; --d) {
    if (tensor.shape[d] > 1 && tensor.strides[d] != entries) return 0;
    if (d) entries *= tensor.shape[d];
  }
  return entries * tensor.bits / 8;
}

PyObject* put_rows(PyObject*, PyObject* arguments) {
  PyObject* capsules[3];
  if (!PyArg_ParseTuple(arguments, "OOO", capsules, capsules + 1, capsules + 2)) return nullptr;
  const Description* found[3];
  for (int i = 0; i < 3; ++i) {
    found[i] = static_cast<Description*>(PyCapsule_GetPointer(capsules[i], "dltensor"));
    if (!found[i]) return nullptr;
  }
  const Description &table = *found[0], &rows = *found[1], &part = *found[2];
  const std::int64_t bytes = row_bytes(table);
  if (!bytes || row_bytes(part) != bytes || row_bytes(rows) != 8) Py_RETURN_FALSE;
  if (part.code != table.code || part.bits != table.bits || part.shape[0] != rows.shape[0])
    Py_RETURN_FALSE;
  const auto* const first = reinterpret_cast<std::int64_t*>(rows.data + rows.byte_offset);
  const auto outside = [&](std::int64_t row) { return row < 0 || row >= table.shape[0]; };
  if (std::any_of(first, first + rows.shape[0], outside)) Py_RETURN_FALSE;
  for (std::int64_t i = 0; i < rows.shape[0]; ++i) {
    std::memcpy(table.data + table.byte_offset + first[i] * bytes,
                part.data + part.byte_offset + i * bytes, static_cast<std::size_t>(bytes));
  }
  Py_RETURN_TRUE;
}

PyObject* configure(PyObject*, PyObject* arguments) {
  PyObject *exporter, *table;
  unsigned long long address;
  const char* name;
  if (!PyArg_ParseTuple(arguments, "OOKz", &exporter, &table, &address, &name)) return nullptr;
  Py_INCREF(exporter);
  Py_XDECREF(to_dlpack);
  to_dlpack = exporter;
  const char* const kind = "dlpack_exchange_api";
  exchange = PyCapsule_IsValid(table, kind)
                 ? static_cast<Exchange*>(PyCapsule_GetPointer(table, kind))
                 : nullptr;
  if (exchange && (exchange->major != 1 || !exchange->describe)) exchange = nullptr;
  openmp_parallel = reinterpret_cast<OpenMpParallel>(static_cast<std::uintptr_t>(address));
  for (const InstructionSet& set : supported()) {
    chosen = set;
    if (name && !std::strcmp(name, set.name)) break;
  }
  return PyUnicode_FromString(chosen.name);
}

PyMethodDef methods[] = {
    {"configure", configure, METH_VARARGS,
     "(to_dlpack, DLPack's table, GOMP_parallel's address, widest instruction set) -> the set in "
     "use"},
    {"measure", measure, METH_VARARGS,
     "(jobs, threads) -> (batch, measures), or None if a tensor does not fit"},
    {"step", step, METH_VARARGS, "(batch, coefficients, threads) -> reports"},
    {"ascend", ascend, METH_VARARGS, "(batch, coefficients, threads): the dual step alone"},
    {"put_rows", put_rows, METH_VARARGS,
     "(table, rows, part), as capsules -> whether it could set table[rows] = part"},
    {nullptr, nullptr, 0, nullptr}};

PyModuleDef definition = {
    PyModuleDef_HEAD_INIT, "_native", nullptr, -1, methods, nullptr, nullptr, nullptr, nullptr};

}  // namespace
}  // namespace marsadmm

PyMODINIT_FUNC PyInit__native() { return PyModule_Create(&marsadmm::definition); }
