// The Python module. It takes addresses, so it depends on no version of torch or
// Python. Only __init__.py may call it, which vouches for the sizes behind those
// addresses.

#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include "batch.h"

namespace {

namespace baseline {
constexpr Index kVectorBytes = 16;
#include "methods.h"
}  // namespace baseline

#if defined(__x86_64__)
#define PRAGMA(text) _Pragma(#text)
#if defined(__clang__)
#define BEGIN_TARGET(features) \
  PRAGMA(clang attribute push(__attribute__((target(features))), apply_to = function))
#define END_TARGET PRAGMA(clang attribute pop)
#else
#define BEGIN_TARGET(features) PRAGMA(GCC push_options) PRAGMA(GCC target(features))
#define END_TARGET PRAGMA(GCC pop_options)
#endif

BEGIN_TARGET("avx2,fma")
namespace avx2 {
constexpr Index kVectorBytes = 32;
#include "methods.h"
}  // namespace avx2
END_TARGET

BEGIN_TARGET("avx2,fma,avx512f,avx512dq,avx512vl,avx512bw")
namespace avx512 {
constexpr Index kVectorBytes = 64;
#include "methods.h"
}  // namespace avx512
END_TARGET

Index widest_vectors() {
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return 16;
  const bool has_avx512 =
      __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
      __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512bw");
  return has_avx512 ? 64 : 32;
}
#else
namespace avx2 = baseline;
namespace avx512 = baseline;
Index widest_vectors() { return 16; }
#endif

Batch::Team team = nullptr;
Index vector_bytes = 16;

// Reads the arguments in turn. After a wrong one, Python's error is set.
class Arguments {
 public:
  Arguments(PyObject* const* items, Py_ssize_t count) : items_(items), left_(count) {}

  Index integer() { return PyLong_AsSsize_t(next()); }
  double real() { return PyFloat_AsDouble(next()); }
  const char* bytes() { return PyBytes_AsString(next()); }

  // A number, or an address and a stride.
  Operand operand() {
    PyObject* item = next();
    if (!PyTuple_Check(item)) return {nullptr, 0, PyFloat_AsDouble(item)};
    if (PyTuple_Size(item) != 2) return {nullptr, 0, PyFloat_AsDouble(Py_None)};
    return {PyLong_AsVoidPtr(PyTuple_GetItem(item, 0)),
            PyLong_AsSsize_t(PyTuple_GetItem(item, 1))};
  }

  Inequalities inequalities() {
    return {integer(), integer(), operand(), operand(), operand(),
            operand(), operand(), operand(), bytes()};
  }

 private:
  PyObject* next() { return left_-- > 0 ? *items_++ : Py_None; }

  PyObject* const* items_;
  Py_ssize_t left_;
};

template <class T, class Call>
void dispatch(const Call& call, Batch& batch) {
  if (vector_bytes == 64) return avx512::run<T>(call, batch);
  if (vector_bytes == 32) return avx2::run<T>(call, batch);
  baseline::run<T>(call, batch);
}

// Runs a call without the interpreter's lock. The last arguments of each are the size
// of the batch, whether it is in float64, the threads, and the seconds that it may
// take.
template <class Call>
PyObject* launch(const Call& call, double work, Arguments& in) {
  const Index size = in.integer(), is_double = in.integer(), threads = in.integer();
  const double seconds = in.real();
  if (PyErr_Occurred()) return nullptr;
  PyThreadState* state = PyEval_SaveThread();
  Batch batch(size, work, seconds, [&state] {
    PyEval_RestoreThread(state);
    const bool has_raised = PyErr_CheckSignals() < 0;
    state = PyEval_SaveThread();
    return has_raised;
  });
  const bool had_memory = batch.run(team, threads, [&] {
    is_double ? dispatch<double>(call, batch) : dispatch<float>(call, batch);
  });
  PyEval_RestoreThread(state);
  if (PyErr_Occurred()) return nullptr;
  return had_memory ? Py_NewRef(Py_None) : PyErr_NoMemory();
}

// Small matrices take longer over their entries than over the multiplications.
double factoring_work(double size) { return size * size * (size / 3 + 30); }

PyObject* solve(PyObject*, PyObject* const* items, Py_ssize_t count) {
  Arguments in(items, count);
  const SolveCall call{in.inequalities(), in.operand(), in.operand(), in.real(),
                       in.real(),         in.operand(), in.operand(), in.operand(),
                       in.operand(),      in.operand(), in.operand(), in.operand()};
  return launch(call, 3 * factoring_work(call.data.n + call.data.m), in);
}

PyObject* errors(PyObject*, PyObject* const* items, Py_ssize_t count) {
  Arguments in(items, count);
  const ErrorCall call{in.inequalities(), in.operand(), in.operand(), in.operand()};
  return launch(call, 10.0 * call.data.n * (call.data.n + call.data.m), in);
}

PyObject* adjoint(PyObject*, PyObject* const* items, Py_ssize_t count) {
  Arguments in(items, count);
  const AdjointCall call{in.integer(), in.integer(), in.operand(), in.operand(),
                         in.operand(), in.operand(), in.operand(), in.operand(),
                         in.operand(), in.operand(), in.operand()};
  return launch(call, factoring_work(call.n), in);
}

PyObject* factor(PyObject*, PyObject* const* items, Py_ssize_t count) {
  Arguments in(items, count);
  const FactorCall call{in.integer(), in.integer(), in.operand(), in.operand(),
                        in.operand(), in.operand(), in.operand(), in.operand()};
  return launch(call, factoring_work(call.capacity), in);
}

PyObject* substitute(PyObject*, PyObject* const* items, Py_ssize_t count) {
  Arguments in(items, count);
  const SubstituteCall call{in.integer(), in.integer(), in.integer() != 0, in.operand(),
                            in.operand(), in.operand(), in.operand()};
  return launch(call, 5.0 * call.capacity * call.capacity, in);
}

// The number of doubles that the stored factors of so many entries take.
PyObject* storage(PyObject*, PyObject* const* items, Py_ssize_t count) {
  const Index capacity = Arguments(items, count).integer();
  if (PyErr_Occurred()) return nullptr;
  return PyLong_FromSsize_t(baseline::Stored::doubles_for(capacity));
}

// Takes the address of GOMP_parallel or 0, and the most bytes that a vector may have.
// Returns the bytes that vectors will have.
PyObject* configure(PyObject*, PyObject* const* items, Py_ssize_t count) {
  Arguments in(items, count);
  const Operand address = in.operand();
  const Index most = in.integer();
  if (PyErr_Occurred()) return nullptr;
  team = reinterpret_cast<Batch::Team>(address.data);
  return PyLong_FromSsize_t(vector_bytes = std::min(most, widest_vectors()));
}

#define METHOD(name)                                                         \
  {#name, reinterpret_cast<PyCFunction>(reinterpret_cast<void (*)()>(name)), \
   METH_FASTCALL, nullptr}

PyMethodDef methods[] = {
    METHOD(solve),      METHOD(errors),  METHOD(adjoint),   METHOD(factor),
    METHOD(substitute), METHOD(storage), METHOD(configure), {}};

PyModuleDef definition = {PyModuleDef_HEAD_INIT,
                          "_native",
                          nullptr,
                          -1,
                          methods,
                          nullptr,
                          nullptr,
                          nullptr,
                          nullptr};

}  // namespace

PyMODINIT_FUNC PyInit__native() { return PyModule_Create(&definition); }
