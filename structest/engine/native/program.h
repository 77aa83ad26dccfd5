// What the handler and the sweeps share. `program.py` describes the operations.
#pragma once
#include <stddef.h>
#include <stdint.h>

enum Kind : int32_t {
  kConstant,
  kInput,
  kData,
  kPick,
  kAdd,
  kMultiplyAdd,
  kAverage,
  kEmaxNormal,
  kEmaxLogit,
  kShareNormal,
  kShareLogit,
  kLogShareNormal,
  kLogShareLogit,
  kLog,
  kExp,
  kExpm1,
  kReciprocal,
  kSelect,
  kKinds
};

struct Op {
  int32_t kind, a, b, c, d, e;
};

constexpr int kBlock = 8;           // lanes that run together
constexpr int kGroup = 8 * kBlock;  // the most lanes that share one list of needed operations
constexpr int kMostOrder = 2;
constexpr int kMostDirections = 4 * kBlock;  // of a whole Hessian

// A listed operation has its kind in the low byte, and above that a mark for each block.
constexpr int32_t kKindBits = 0xff, kFirstMark = 0x100;

// One call. Arrays are [rows, lanes], and every index in them has been checked.
struct Call {
  const Op* ops;
  const double* constants;
  const int32_t *picks, *outputs;
  int64_t op_count, input_count, output_count, lanes;
  int64_t repeats, common;  // how often the program runs, and how many of its inputs then stay
  int order;                // how many directions there are
  const double* inputs[1 + kMostOrder];  // the point, and then the directions
  const double* seeds;                   // the outputs' cotangents, or null for no adjoint
  double *results, *gradient;
  const double* data;    // [units, columns]
  const int32_t* units;  // each lane's, negative if it may be skipped; or null for no data
  int64_t columns, direction_count;
  const int32_t* directions;  // each input's place in the Hessian, or negative
  double* hessian;            // or null
};

// The next address that suits a block of lanes. Null stays null.
static inline void* aligned(void* address) {
  return (void*)((uintptr_t(address) + 63) & ~uintptr_t{63});
}

// One thread's memory. `adjoints` is all zero between blocks.
struct Workspace {
  void *values, *slopes, *adjoints;
  Op* needed;
  int32_t* places;  // where in `needed` each operation is
  uint8_t* marks;   // for each operation, a bit for each block of a group that needs it
};

// Some neighbouring lanes, and the operations that they need.
struct Group {
  int64_t first, end;
  const Op* ops;
  const int32_t* places;
  int32_t count;
  int32_t mark(int64_t lane) const { return kFirstMark << (lane - first) / kBlock; }
  bool wants(int64_t lane) const { return count && ops[count - 1].kind & mark(lane); }
};

// False if memory ran out.
using Sweep = bool(const Call&, const Workspace&, int64_t first_lane, int64_t end_lane);
Sweep sweep_baseline, sweep_avx2, sweep_avx512;
