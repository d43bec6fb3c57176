// The Python module. It sees tensors through DLPack, and so needs neither torch's headers nor its
// libraries. _kernels/compiled.py is its only caller.
#include <Python.h>

#include <cstdint>
#include <new>
#include <unordered_map>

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

struct Release {
  void operator()(PyObject* object) const { Py_DECREF(object); }
};
using Reference = std::unique_ptr<PyObject, Release>;

// Leaves for the module's edge, with Python's error set.
struct Raised {};

Reference checked(PyObject* object) {
  if (!object) throw Raised{};
  return Reference(object);
}

[[noreturn]] void refuse(const char* message) {
  PyErr_SetString(PyExc_ValueError, message);
  throw Raised{};
}

// Python's string for a literal, made once. Attributes are found fastest by interned names.
PyObject* name_of(const char* literal) {
  static std::unordered_map<const char*, PyObject*> names;
  PyObject*& name = names[literal];
  if (!name) name = checked(PyUnicode_InternFromString(literal)).release();
  return name;
}

Reference get(PyObject* record, const char* name) {
  return checked(PyObject_GetAttr(record, name_of(name)));
}

double as_number(PyObject* number) {
  const double value = PyFloat_AsDouble(number);
  if (value == -1 && PyErr_Occurred()) throw Raised{};
  return value;
}

double number(PyObject* record, const char* name) { return as_number(get(record, name).get()); }

PyObject* item(PyObject* list, std::size_t index) {
  PyObject* const found = PyList_GetItem(list, static_cast<Py_ssize_t>(index));
  if (!found) throw Raised{};
  return found;
}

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

// The jobs of one call. Each call looks at the tensors afresh, and holds their storages: a tensor
// alone would not keep its memory if another thread gave it new data.
class Batch {
 public:
  std::vector<Job> jobs;
  const Reference written = checked(PyList_New(0));

  explicit Batch(PyObject* tasks) : jobs(static_cast<std::size_t>(PyList_Size(tasks))) {
    for (std::size_t i = 0; i < jobs.size(); ++i) bind(item(tasks, i), jobs[i]);
  }

  // Runs without the GIL. Memory is set aside first, so running out of it changes nothing.
  void run(Phase phase, int threads) {
    const std::unique_ptr<PyThreadState, void (*)(PyThreadState*)> released(PyEval_SaveThread(),
                                                                            PyEval_RestoreThread);
    chosen.run(phase, jobs, std::max(threads, 1));
  }

 private:
  std::vector<Reference> held_;

  void bind(PyObject* task, Job& job) {
    const Reference packed = get(task, "form"), own = get(task, "job");
    if (!PyBytes_Check(packed.get()) || PyBytes_Size(packed.get()) != sizeof(Form))
      refuse("the compiled kernel has no form for this tensor");
    Form form;
    std::memcpy(&form, PyBytes_AsString(packed.get()), sizeof form);
    job.layout = {static_cast<int>(form.geometry), static_cast<Index>(form.batch),
                  static_cast<Index>(form.n), static_cast<Index>(form.p), form.column_major != 0};
    job.is_double = form.bits == 64;
    job.estimator = static_cast<int>(number(task, "estimator"));
    job.l1_weight = number(task, "l1_weight");
    job.looks = get(own.get(), "looks").get() == Py_True;
    job.to_average = get(own.get(), "to_average").get() == Py_True;
    job.coefficients.sign = number(own.get(), "sign");
    job.coefficients.weight_decay = number(own.get(), "weight_decay");

    const auto take = [&](Slot slot, PyObject* record, const char* name, bool changes) {
      const Reference tensor = get(record, name);
      if (tensor.get() == Py_None) return;
      job.data[slot] = memory_of(tensor.get(), form, slot == kSupport);
      if (changes && PyList_Append(written.get(), tensor.get())) throw Raised{};
    };
    const Reference stored = get(own.get(), "stored"), splits = get(stored.get(), "splits");
    take(kX, own.get(), "x", true);
    take(kGradient, task, "gradient", false);
    take(kEarlier, task, "earlier", false);
    take(kPrevious, task, "previous", false);
    take(kMemory, stored.get(), "memory", true);
    take(kSquares, stored.get(), "squares", true);
    take(kMean, stored.get(), "average", true);
    if (job.looks) take(kStart, stored.get(), "start", false);
    if (PyTuple_Size(splits.get()) == 1) {
      PyObject* const split = PyTuple_GetItem(splits.get(), 0);
      take(kAuxiliary, split, "auxiliary", true);
      take(kDual, split, "dual", true);
      take(kSupport, split, "support", false);
    }
    if (!is_complete(job)) refuse("the optimizer's state is incomplete");
  }

  char* memory_of(PyObject* tensor, const Form& form, bool flags) {
    held_.push_back(
        checked(PyObject_CallMethodObjArgs(tensor, name_of("untyped_storage"), nullptr)));
    Description found{};
    if (exchange) {
      if (exchange->describe(tensor, &found)) throw Raised{};
    } else {
      held_.push_back(checked(PyObject_CallFunctionObjArgs(to_dlpack, tensor, nullptr)));
      const void* const described = PyCapsule_GetPointer(held_.back().get(), "dltensor");
      if (!described) throw Raised{};
      found = *static_cast<const Description*>(described);
    }
    if (!fits(found, form, flags))
      refuse("a gradient or the optimizer's state no longer has its parameter's layout");
    return found.data + found.byte_offset;
  }

  // Whether the job has all that its estimator will touch.
  static bool is_complete(const Job& job) {
    const auto has = [&](Slot slot) { return job.data[slot] != nullptr; };
    if (!has(kX) || !has(kGradient) || (has(kEarlier) && !has(kPrevious))) return false;
    if (job.looks && !(has(kStart) && has(kSquares))) return false;
    if (job.to_average && !has(kMean)) return false;
    if (job.estimator == kAverage) return has(kMemory) && !has(kAuxiliary);
    return has(kAuxiliary) == has(kDual) && (has(kMemory) || job.estimator == kHeavyBall);
  }
};

// Calls Body(batch, a list with an item for each job, threads), and makes its errors Python's.
template <PyObject* (*Body)(Batch&, PyObject*, int)>
PyObject* with_batch(PyObject*, PyObject* arguments) {
  PyObject *tasks, *items;
  int threads;
  if (!PyArg_ParseTuple(arguments, "O!O!i", &PyList_Type, &tasks, &PyList_Type, &items, &threads))
    return nullptr;
  try {
    Batch batch(tasks);
    return Body(batch, items, threads);
  } catch (const std::bad_alloc&) {
    return PyErr_NoMemory();
  } catch (const Raised&) {
    return nullptr;
  }
}

// Py_RETURN_NONE and its kin omit the reference under newer headers, which 3.11 needs.
PyObject* none() { return Py_BuildValue(""); }

PyObject* measure(Batch& batch, PyObject* measures, int threads) {
  batch.run(kMeasure, threads);
  for (std::size_t i = 0; i < batch.jobs.size(); ++i) {
    for (const auto& field : kMeasures) {
      const double value = batch.jobs[i].measures.*field.member;
      if (value == 0) continue;
      const Reference number = checked(PyFloat_FromDouble(value));
      if (PyObject_SetAttr(item(measures, i), name_of(field.name), number.get())) throw Raised{};
    }
  }
  return none();
}

PyObject* step(Batch& batch, PyObject* coefficients, int threads) {
  for (std::size_t i = 0; i < batch.jobs.size(); ++i) {
    for (const auto& field : kCoefficients)
      batch.jobs[i].coefficients.*field.member = number(item(coefficients, i), field.name);
  }
  batch.run(kStep, threads);
  const Reference gaps = checked(PyList_New(0));
  for (const Job& job : batch.jobs) {
    if (PyList_Append(gaps.get(), checked(PyFloat_FromDouble(job.gap)).get())) throw Raised{};
  }
  return PyTuple_Pack(2, gaps.get(), batch.written.get());
}

PyObject* ascend(Batch& batch, PyObject* betas, int threads) {
  for (std::size_t i = 0; i < batch.jobs.size(); ++i)
    batch.jobs[i].coefficients.beta = as_number(item(betas, i));
  batch.run(kAscend, threads);
  return none();
}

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
  if (!bytes || row_bytes(part) != bytes || row_bytes(rows) != 8) return PyBool_FromLong(0);
  if (part.code != table.code || part.bits != table.bits || part.shape[0] != rows.shape[0])
    return PyBool_FromLong(0);
  const auto* const first = reinterpret_cast<std::int64_t*>(rows.data + rows.byte_offset);
  const auto outside = [&](std::int64_t row) { return row < 0 || row >= table.shape[0]; };
  if (std::any_of(first, first + rows.shape[0], outside)) return PyBool_FromLong(0);
  for (std::int64_t i = 0; i < rows.shape[0]; ++i) {
    std::memcpy(table.data + table.byte_offset + first[i] * bytes,
                part.data + part.byte_offset + i * bytes, static_cast<std::size_t>(bytes));
  }
  return PyBool_FromLong(1);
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
    {"measure", with_batch<measure>, METH_VARARGS, "(tasks, measures to fill in, threads)"},
    {"step", with_batch<step>, METH_VARARGS,
     "(tasks, coefficients, threads) -> (gaps, the tensors written)"},
    {"ascend", with_batch<ascend>, METH_VARARGS, "(tasks, betas, threads): the dual step alone"},
    {"put_rows", put_rows, METH_VARARGS,
     "(table, rows, part), as capsules -> whether it could set table[rows] = part"},
    {nullptr, nullptr, 0, nullptr}};

PyModuleDef definition = {
    PyModuleDef_HEAD_INIT, "_native", nullptr, -1, methods, nullptr, nullptr, nullptr, nullptr};

}  // namespace
}  // namespace marsadmm

PyMODINIT_FUNC PyInit__native() { return PyModule_Create(&marsadmm::definition); }
