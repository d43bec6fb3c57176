// The Python module. It sees tensors through DLPack, and so needs neither torch's headers nor its
// libraries. Only _kernels/ calls it.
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

// Python's string for a name, made once. Attributes are found fastest by interned names.
#define NAME(text)                                                                     \
  ([] {                                                                                \
    static PyObject* const name = checked(PyUnicode_InternFromString(text)).release(); \
    return name;                                                                       \
  }())

template <class Record, std::size_t Size>
std::vector<PyObject*> names_of(const Field<Record> (&fields)[Size]) {
  std::vector<PyObject*> names;
  for (const auto& field : fields)
    names.push_back(checked(PyUnicode_InternFromString(field.name)).release());
  return names;
}

Reference get(PyObject* record, PyObject* name) { return checked(PyObject_GetAttr(record, name)); }

void set(PyObject* record, PyObject* name, double value) {
  static PyObject* const zero = checked(PyFloat_FromDouble(0)).release();  // most are
  if (PyObject_SetAttr(record, name, value ? checked(PyFloat_FromDouble(value)).get() : zero))
    throw Raised{};
}

double number(PyObject* record, PyObject* name) {
  const double value = PyFloat_AsDouble(get(record, name).get());
  if (value == -1 && PyErr_Occurred()) throw Raised{};
  return value;
}

struct InstructionSet {
  const char* name;
  void (*run)(Phase, std::vector<Job>&, int);
  void (*call)(Call&);
};

std::vector<InstructionSet> supported() {
  std::vector<InstructionSet> sets{{"baseline", run_baseline, call_baseline}};
#ifdef MARSADMM_X86
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
    sets.push_back({"avx2", run_avx2, call_avx2});
    if (__builtin_cpu_supports("avx512f")) sets.push_back({"avx512", run_avx512, call_avx512});
  }
#endif
  return sets;
}

InstructionSet chosen{"baseline", run_baseline, call_baseline};
PyObject* to_dlpack = nullptr;
const Exchange* exchange = nullptr;

bool fits(const Description& tensor, const Form& form, bool flags) {
  if (tensor.device_type != kCpu || tensor.ndim != form.ndim || tensor.lanes != 1) return false;
  if (tensor.code != (flags ? kBoolCode : kFloatCode) || tensor.bits != (flags ? 8 : form.bits))
    return false;
  if (!form.batch) return true;  // it is empty
  if (!tensor.data || (tensor.ndim && !tensor.strides)) return false;
  for (int d = 0; d < tensor.ndim; ++d) {
    if (tensor.shape[d] != form.shape[d]) return false;
    if (tensor.shape[d] > 1 && tensor.strides[d] != form.strides[d]) return false;
  }
  return true;
}

// The jobs of one step. It holds their tensors' storages: a tensor alone would not keep its memory
// if another thread gave it new data.
class Batch {
 public:
  Batch(int threads, std::size_t jobs) : threads_(std::max(threads, 1)) {
    jobs_.reserve(jobs), forms_.reserve(jobs), records_.reserve(jobs), held_.reserve(8 * jobs);
  }

  // False if a tensor is missing, or is not laid out as the job's form says.
  bool bind(PyObject* record) {
    Py_INCREF(record);
    records_.emplace_back(record);
    Job& job = jobs_.emplace_back();
    const Reference packed = get(record, NAME("form"));
    if (!PyBytes_Check(packed.get()) || PyBytes_Size(packed.get()) != sizeof(Form)) return false;
    Form& form = forms_.emplace_back();
    std::memcpy(&form, PyBytes_AsString(packed.get()), sizeof form);
    job.layout = {static_cast<int>(form.geometry), static_cast<Index>(form.batch),
                  static_cast<Index>(form.n), static_cast<Index>(form.p), form.column_major != 0};
    job.is_double = form.bits == 64;
    const Reference setup = get(record, NAME("setup")), options = get(record, NAME("options"));
    const Reference rule = get(setup.get(), NAME("rule")), facts = get(record, NAME("facts"));
    job.estimator = static_cast<int>(number(rule.get(), NAME("estimator")));
    job.l1_weight =
        number(facts.get(), NAME("l1_weight")) * number(options.get(), NAME("penalty_weight"));
    job.rho_share = number(facts.get(), NAME("rho_share"));
    if (form.geometry == kBall) job.curvature = number(facts.get(), NAME("curvature"));
    job.weight_decay = number(options.get(), NAME("weight_decay"));
    job.coefficients.sign = number(options.get(), NAME("sign"));
    job.reviews = get(record, NAME("reviews")).get() == Py_True;
    job.weighted = get(setup.get(), NAME("is_weighted")).get() == Py_True;

    const Reference tensors = get(record, NAME("tensors"));
    if (!PyDict_Check(tensors.get())) refuse("a job's tensors must be a dict");
    bool fit = true;
    const auto take = [&](Slot slot, PyObject* tensor) {
      if (fit && tensor && tensor != Py_None) fit = describe(tensor, form, slot, job.data[slot]);
    };
    const auto stored = [&](PyObject* key) { return PyDict_GetItem(tensors.get(), key); };
    take(kX, get(record, NAME("x")).get());
    take(kGradient, get(record, NAME("gradient")).get());
    take(kEarlier, get(record, NAME("earlier")).get());
    take(kPrevious, get(record, NAME("previous")).get());
    take(kMemory, stored(get(rule.get(), NAME("memory")).get()));
    take(kSquares, stored(NAME("squares")));
    take(kAveragePoint, stored(NAME("average")));
    if (job.reviews) take(kStart, stored(NAME("start")));
    if (get(setup.get(), NAME("starts_simple")).get() == Py_True) {
      take(kAuxiliary, stored(NAME("auxiliary")));
      take(kDual, stored(NAME("dual")));
      take(kSupport, stored(NAME("support")));
    }
    return fit && (!form.batch || is_complete(job));
  }

  // What torch has worked out for that job's other terms. `prompt` may be None.
  void hand(std::size_t place, PyObject* pull, PyObject* prompt) {
    if (place >= jobs_.size()) refuse("there is no such job");
    void** const data = jobs_[place].data;
    const bool fit = describe(pull, forms_[place], kPull, data[kPull]) &&
                     (prompt == Py_None || describe(prompt, forms_[place], kPrompt, data[kPrompt]));
    if (fit) return;
    data[kPull] = data[kPrompt] = nullptr;
    refuse("an operator's adjoint must return a tensor like the parameter");
  }

  void measure() {
    static const std::vector<PyObject*> names = names_of(kMeasures);
    run(kMeasure);
    for (std::size_t i = 0; i < jobs_.size(); ++i) {
      const Reference measures = get(records_[i].get(), NAME("measures"));
      for (std::size_t f = 0; f < names.size(); ++f)
        set(measures.get(), names[f], jobs_[i].measures.*kMeasures[f].member);
    }
  }

  void move() {
    read_coefficients();
    run(kMove);
    for (std::size_t i = 0; i < jobs_.size(); ++i) {
      if (jobs_[i].estimator != kRecursive) continue;
      set(get(records_[i].get(), NAME("measures")).get(), NAME("gap"), jobs_[i].gap);
    }
  }

  void ascend() {
    read_coefficients();
    run(kAscend);
  }

 private:
  std::vector<Job> jobs_;
  std::vector<Form> forms_;
  std::vector<Reference> records_, held_;
  const int threads_;

  void read_coefficients() {
    static const std::vector<PyObject*> names = names_of(kCoefficients);
    for (std::size_t i = 0; i < jobs_.size(); ++i) {
      const Reference found = get(records_[i].get(), NAME("coefficients"));
      for (std::size_t f = 0; f < names.size(); ++f)
        jobs_[i].coefficients.*kCoefficients[f].member = number(found.get(), names[f]);
    }
  }

  // Runs without the GIL. Memory is set aside first, so running out of it changes nothing.
  void run(Phase phase) {
    const std::unique_ptr<PyThreadState, void (*)(PyThreadState*)> released(PyEval_SaveThread(),
                                                                            PyEval_RestoreThread);
    chosen.run(phase, jobs_, threads_);
  }

  // What has no plain memory, such as a sparse tensor, makes torch raise.
  bool describe(PyObject* tensor, const Form& form, Slot slot, void*& data) {
    const auto hold = [&](PyObject* object) {
      if (object) held_.emplace_back(object);
      return object;
    };
    Description found{};
    bool known = hold(PyObject_CallMethodObjArgs(tensor, NAME("untyped_storage"), nullptr));
    if (known && slot <= kGradient)
      known = hold(PyObject_CallMethodObjArgs(tensor, NAME("is_neg"), nullptr)) == Py_False;
    if (known && exchange) {
      known = !exchange->describe(tensor, &found);
    } else if (known) {
      PyObject* const capsule = hold(PyObject_CallFunctionObjArgs(to_dlpack, tensor, nullptr));
      const void* const described = capsule ? PyCapsule_GetPointer(capsule, "dltensor") : nullptr;
      if (described) found = *static_cast<const Description*>(described);
      known = described;
    }
    if (!known && PyErr_Occurred() && !PyErr_ExceptionMatches(PyExc_Exception)) throw Raised{};
    if (!known) return PyErr_Clear(), false;
    data = form.batch ? found.data + found.byte_offset : nullptr;
    return fits(found, form, slot == kSupport);
  }

  // Whether the job has all that its estimator will touch.
  static bool is_complete(const Job& job) {
    const auto has = [&](Slot slot) { return job.data[slot] != nullptr; };
    if (!has(kX) || !has(kGradient) || (has(kEarlier) && !has(kPrevious))) return false;
    if (job.reviews && !(has(kStart) && has(kSquares) && has(kMemory))) return false;
    if (job.estimator == kAverage) return has(kMemory) && !has(kAuxiliary);
    return has(kAuxiliary) == has(kDual) && (has(kMemory) || job.estimator == kHeavyBall);
  }
};

// Calls the body, and makes its errors Python's.
template <class Body>
PyObject* guarded(Body body) {
  try {
    return body();
  } catch (const std::bad_alloc&) {
    return PyErr_NoMemory();
  } catch (const Raised&) {
    return nullptr;
  }
}

// Py_RETURN_NONE and its kin omit the reference under newer headers, which 3.11 needs.
PyObject* none() { return Py_BuildValue(""); }

constexpr const char* kBatch = "marsadmm.Batch";

void destroy(PyObject* capsule) {
  delete static_cast<Batch*>(PyCapsule_GetPointer(capsule, kBatch));
}

PyObject* bind(PyObject*, PyObject* arguments) {
  PyObject* jobs;
  int threads;
  if (!PyArg_ParseTuple(arguments, "O!i", &PyList_Type, &jobs, &threads)) return nullptr;
  return guarded([&] {
    auto batch = std::make_unique<Batch>(threads, static_cast<std::size_t>(PyList_Size(jobs)));
    for (Py_ssize_t i = 0; i < PyList_Size(jobs); ++i) {
      if (!batch->bind(PyList_GetItem(jobs, i))) return none();
    }
    PyObject* const capsule = checked(PyCapsule_New(batch.get(), kBatch, destroy)).release();
    batch.release();
    return capsule;
  });
}

template <void (Batch::*Method)()>
PyObject* on_batch(PyObject*, PyObject* capsule) {
  Batch* const batch = static_cast<Batch*>(PyCapsule_GetPointer(capsule, kBatch));
  return batch ? guarded([&] { return (batch->*Method)(), none(); }) : nullptr;
}

PyObject* hand(PyObject*, PyObject* arguments) {
  PyObject *capsule, *pull, *prompt;
  Py_ssize_t place;
  if (!PyArg_ParseTuple(arguments, "OnOO", &capsule, &place, &pull, &prompt)) return nullptr;
  Batch* const batch = static_cast<Batch*>(PyCapsule_GetPointer(capsule, kBatch));
  if (!batch) return nullptr;
  return guarded(
      [&] { return batch->hand(static_cast<std::size_t>(place), pull, prompt), none(); });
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

// False, with Python's error set, if one of them is no capsule of a tensor.
template <std::size_t Size>
bool describe_all(PyObject* const (&capsules)[Size], const Description* (&found)[Size]) {
  for (std::size_t i = 0; i < Size; ++i) {
    found[i] = static_cast<Description*>(PyCapsule_GetPointer(capsules[i], "dltensor"));
    if (!found[i]) return false;
  }
  return true;
}

template <class T>
T* entries_of(const Description& tensor) {
  return reinterpret_cast<T*>(tensor.data + tensor.byte_offset);
}

// Whether `part` has the layout of table[rows], and the table has all of those rows.
bool is_part_of(const Description& part, const Description& table, const Description& rows) {
  const std::int64_t bytes = row_bytes(table);
  if (!bytes || row_bytes(part) != bytes || row_bytes(rows) != 8) return false;
  if (part.code != table.code || part.bits != table.bits || part.shape[0] != rows.shape[0])
    return false;
  const auto* const first = entries_of<std::int64_t>(rows);
  const auto outside = [&](std::int64_t row) { return row < 0 || row >= table.shape[0]; };
  return std::none_of(first, first + rows.shape[0], outside);
}

PyObject* put_rows(PyObject*, PyObject* arguments) {
  PyObject* capsules[3];
  const Description* found[3];
  if (!PyArg_ParseTuple(arguments, "OOO", capsules, capsules + 1, capsules + 2)) return nullptr;
  if (!describe_all(capsules, found)) return nullptr;
  const Description &table = *found[0], &rows = *found[1], &part = *found[2];
  if (!is_part_of(part, table, rows)) return PyBool_FromLong(0);
  const std::int64_t bytes = row_bytes(table);
  for (std::int64_t i = 0; i < rows.shape[0]; ++i) {
    std::memcpy(entries_of<char>(table) + entries_of<std::int64_t>(rows)[i] * bytes,
                entries_of<char>(part) + i * bytes, static_cast<std::size_t>(bytes));
  }
  return PyBool_FromLong(1);
}

// As _step/rows.py has it.
template <class T>
void average_rows_of(const Description& lags, const Description& visits, const Description& table,
                     const Description& rows, const Description& moved, T window) {
  const std::int64_t width = row_bytes(table) / static_cast<std::int64_t>(sizeof(T));
  for (std::int64_t i = 0; i < rows.shape[0]; ++i) {
    const std::int64_t row = entries_of<std::int64_t>(rows)[i];
    const T earlier = entries_of<T>(visits)[row]++, kept = earlier / (earlier + window);
    const T *before = entries_of<T>(table) + row * width, *after = entries_of<T>(moved) + i * width;
    T* const lag = entries_of<T>(lags) + row * width;
    for (std::int64_t j = 0; j < width; ++j) lag[j] = kept * (lag[j] + (before[j] - after[j]));
  }
}

PyObject* average_rows(PyObject*, PyObject* arguments) {
  PyObject* own[5];
  const Description* found[5];
  double window;
  if (!PyArg_ParseTuple(arguments, "OOOOOd", own, own + 1, own + 2, own + 3, own + 4, &window))
    return nullptr;
  if (!describe_all(own, found)) return nullptr;
  const Description &lags = *found[0], &visits = *found[1], &table = *found[2];
  const Description &rows = *found[3], &moved = *found[4];
  const bool fit = is_part_of(moved, table, rows) && is_part_of(moved, lags, rows) &&
                   moved.code == kFloatCode && moved.bits >= 32 && visits.code == kFloatCode &&
                   row_bytes(visits) == moved.bits / 8 && visits.shape[0] == table.shape[0];
  if (fit && moved.bits == 32) average_rows_of(lags, visits, table, rows, moved, float(window));
  if (fit && moved.bits == 64) average_rows_of(lags, visits, table, rows, moved, window);
  return PyBool_FromLong(fit);
}

// The entries of each operand of a routine, and how many of the first are always in float32.
struct Operands {
  int in_float, count;
  Index entries[9];
};

Operands operands_of(const Call& call) {
  const Index n = call.n, ring = call.p * n, matrices = call.count * ring;
  if (call.count < 0 || n < 1 || call.p < 1) refuse("there is no such size");
  switch (call.routine) {
    case kFirstLoop:
    case kSecondLoop:
      return {0, 4, {ring, ring, call.p, n}};
    case kDirection:
      return {3, 7, {ring, ring, call.p, n, n, n, n}};
    case kLearn:
      return {2, 7, {ring, ring, n, n, n, n, n}};
    case kEnvelope:
      return {0, 9, {n, n, n, n, n, n, n, n, n}};
    case kTangent:
    case kRetraction:
      return {0, 3, {matrices, matrices, matrices}};
  }
  refuse("there is no such routine");
}

// It refuses tensors that are not contiguous, of the right dtype, and as long as the routine needs.
PyObject* call(PyObject*, PyObject* arguments) {
  Call own{};
  PyObject* capsules;
  if (!PyArg_ParseTuple(arguments, "innndO!", &own.routine, &own.count, &own.n, &own.p, &own.scale,
                        &PyList_Type, &capsules))
    return nullptr;
  return guarded([&]() -> PyObject* {
    const Operands wanted = operands_of(own);
    if (PyList_Size(capsules) != wanted.count) refuse("the routine has other operands");
    for (int i = 0; i < wanted.count; ++i) {
      void* const described = PyCapsule_GetPointer(PyList_GetItem(capsules, i), "dltensor");
      if (!described) return nullptr;
      const Description& found = *static_cast<Description*>(described);
      if (i == wanted.in_float) own.is_double = found.bits == 64;
      const int bytes = own.is_double ? 8 : 4;
      if (found.code != kFloatCode || found.bits != 8 * bytes || !row_bytes(found) ||
          row_bytes(found) * found.shape[0] != wanted.entries[i] * bytes)
        refuse("a tensor does not fit the routine");
      own.data[i] = entries_of<char>(found);
    }
    chosen.call(own);
    return Py_BuildValue("dd", own.sums[0], own.sums[1]);
  });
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
    {"bind", bind, METH_VARARGS, "(jobs, threads) -> a batch, or None if some tensor does not fit"},
    {"measure", on_batch<&Batch::measure>, METH_O, "(batch): fills in the jobs' measures"},
    {"hand", hand, METH_VARARGS, "(batch, place, pull, prompt): for terms that run in torch"},
    {"move", on_batch<&Batch::move>, METH_O, "(batch): steps the jobs by their coefficients"},
    {"ascend", on_batch<&Batch::ascend>, METH_O, "(batch): the paper's dual step"},
    {"put_rows", put_rows, METH_VARARGS,
     "(table, rows, part), as capsules -> whether it could set table[rows] = part"},
    {"average_rows", average_rows, METH_VARARGS,
     "(lags, visits, table, rows, moved), as capsules, and the window -> whether it could"},
    {"call", call, METH_VARARGS, "(routine, count, n, p, scale, capsules) -> the sums in solver.h"},
    {nullptr, nullptr, 0, nullptr}};

PyModuleDef definition = {
    PyModuleDef_HEAD_INIT, "_native", nullptr, -1, methods, nullptr, nullptr, nullptr, nullptr};

}  // namespace
}  // namespace marsadmm

PyMODINIT_FUNC PyInit__native() { return PyModule_Create(&marsadmm::definition); }
