// All the numerical code. module.cpp includes it once for each instruction set, in a
// namespace that defines kVectorBytes, so none of these files has an include guard.

// clang-format off
#include "vectors.h"
#include "lu.h"
#include "sample.h"
#include "opening.h"
#include "active_set.h"
#include "interior.h"
#include "solve.h"
#include "errors.h"
#include "systems.h"
// clang-format on
