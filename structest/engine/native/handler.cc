// XLA's entry to the kernel: check a call, then share its lanes among threads.
// It uses XLA's C interface and the C library alone, so that any compiler can build it.
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "program.h"
#include "xla/ffi/api/c_api.h"

#if defined(__x86_64__)
#include <cpuid.h>
#endif

#ifdef _WIN32
#define EXPORTED extern "C" __declspec(dllexport)
#else
#include <sys/mman.h>
#define EXPORTED extern "C" __attribute__((visibility("default")))
#endif

namespace {

// The operands, in order. In a sweep the directions follow the point, and any seeds come last.
enum Operand {
  kOps,
  kConstants,
  kPicks,
  kOutputs,
  kRepeats,
  kPoint,
  kSeeds,
  kColumns,
  kUnits,
  kDirections
};

Sweep* chosen_sweep = sweep_baseline;
int64_t threads = 1, megabytes = 1024;  // the memory is each thread's
const int* callers;                     // how many of those threads are making calls of their own

template <class T>
T add_atomically(T& counter, T amount) {
  return __atomic_add_fetch(&counter, amount, __ATOMIC_ACQ_REL);
}

// Memory that is kept between calls, since touching fresh pages would cost more than a sweep.
struct Memory {
  size_t row_bytes, op_count;
  Workspace space;
};
Memory* kept[256];

#ifndef _WIN32
// Advise the system on the whole huge pages among the rows.
void advise(const Memory& memory, int advice) {
  constexpr uintptr_t kPage = 1 << 21;
  const uintptr_t rows = uintptr_t(memory.space.values), first = (rows + kPage - 1) & -kPage;
  const uintptr_t end = (rows + 3 * memory.row_bytes) & -kPage;
  if (first < end) madvise(reinterpret_cast<void*>(first), end - first, advice);
}
#endif

Memory* acquire(size_t row_bytes, size_t op_count) {
  for (Memory*& slot : kept) {
    Memory* memory = __atomic_exchange_n(&slot, nullptr, __ATOMIC_ACQ_REL);
    if (memory && memory->row_bytes >= row_bytes && memory->op_count >= op_count) return memory;
    free(memory);
    if (memory) break;
  }
  // Pages that are never touched take no memory, so each part can be as large as the rows.
  auto* memory = static_cast<Memory*>(
      calloc(1, sizeof(Memory) + 64 + 3 * row_bytes + (sizeof(Op) + 5) * op_count));
  if (!memory) return nullptr;
  auto* rows = static_cast<uint8_t*>(aligned(memory + 1));
  auto* needed = reinterpret_cast<Op*>(rows + 3 * row_bytes);
  auto* places = reinterpret_cast<int32_t*>(needed + op_count);
  *memory = {row_bytes,
             op_count,
             {rows, rows + row_bytes, rows + 2 * row_bytes, needed, places,
              (uint8_t*)(places + op_count)}};
#ifdef MADV_HUGEPAGE  // a sweep passes over more small pages than the processor keeps track of
  advise(*memory, MADV_HUGEPAGE);
#endif
  return memory;
}

void release(Memory* memory) {
#ifdef MADV_FREE
  constexpr size_t kMostHeld = size_t{1} << 27;  // bytes of rows that are held between calls
  // The system may take such pages back if it runs short. They then read as zero, as adjoints must.
  if (memory && memory->row_bytes > kMostHeld) advise(*memory, MADV_FREE);
#endif
  for (Memory*& slot : kept) {
    if (!memory) break;
    memory = __atomic_exchange_n(&slot, memory, __ATOMIC_ACQ_REL);
  }
  free(memory);
}

// A helper may start after the call has returned, so the last one to leave frees the job.
struct Job {
  Call call;
  size_t row_bytes;
  int64_t width, groups, claimed, finished, failed, holders;
};

void work(Job* job) {
  Memory* memory = nullptr;
  for (int64_t group; (group = add_atomically<int64_t>(job->claimed, 1) - 1) < job->groups;) {
    const int64_t first = group * job->width, end = first + job->width, lanes = job->call.lanes;
    if (!memory) memory = acquire(job->row_bytes, job->call.op_count);
    if (!memory || !chosen_sweep(job->call, memory->space, first, end < lanes ? end : lanes)) {
      add_atomically<int64_t>(job->failed, 1);
    }
    add_atomically<int64_t>(job->finished, 1);
  }
  release(memory);
}

void leave(Job* job) {
  if (!add_atomically<int64_t>(job->holders, -1)) free(job);
}

// Run every group of lanes, here and on XLA's idle threads. False if memory ran out.
bool run(const XLA_FFI_CallFrame* frame, const Call& call) {
  auto* job = static_cast<Job*>(malloc(sizeof(Job)));
  if (!job) return false;
  const size_t parts = call.hessian ? 2 : 1 << call.order;
  const size_t row_bytes = call.op_count * kBlock * sizeof(double) * parts;
  const int64_t affordable = threads * megabytes / ((row_bytes >> (call.seeds ? 19 : 20)) + 1);
  const int64_t busy = callers ? __atomic_load_n(callers, __ATOMIC_RELAXED) : 0;
  const int64_t own = threads / (busy > 1 ? busy : 1);
  int64_t width = kGroup;
  while (width > kBlock && call.lanes < width * own) width /= 2;
  *job = {call, row_bytes, width, (call.lanes + width - 1) / width, 0, 0, 0, 1};
  for (int64_t k = 1; k < own && k < affordable && k < job->groups; k++) {
    add_atomically<int64_t>(job->holders, 1);
    auto help = [](void* job) { work(static_cast<Job*>(job)), leave(static_cast<Job*>(job)); };
    XLA_FFI_ThreadPool_Schedule_Args task{XLA_FFI_ThreadPool_Schedule_Args_STRUCT_SIZE, nullptr,
                                          frame->ctx, help, job};
    if (XLA_FFI_Error* error = frame->api->XLA_FFI_ThreadPool_Schedule(&task)) {
      XLA_FFI_Error_Destroy_Args spent{XLA_FFI_Error_Destroy_Args_STRUCT_SIZE, nullptr, error};
      frame->api->XLA_FFI_Error_Destroy(&spent);
      add_atomically<int64_t>(job->holders, -1);
      break;
    }
  }
  work(job);
  for (int64_t spins = 0; __atomic_load_n(&job->finished, __ATOMIC_ACQUIRE) < job->groups;) {
    if (++spins > 200000) usleep(50);
  }
  const bool succeeded = !job->failed;
  leave(job);
  return succeeded;
}

bool within(int64_t index, int64_t count) { return uint64_t(index) < uint64_t(count); }

bool indices_are_valid(const Call& call, int64_t constant_count, int64_t pick_count) {
  bool valid = within(call.common, call.input_count + 1);
  valid &= call.op_count > 0 && call.ops[0].kind == kConstant;
  const int64_t inputs = call.common + (call.input_count - call.common) / call.repeats;
  for (int64_t i = 0; i < call.op_count; i++) {
    const Op& op = call.ops[i];
    if (op.kind > kPick) {
      valid &= op.kind < kKinds && within(op.a, i) && within(op.b, i) && within(op.c, i) &&
               within(op.d, i) && within(op.e, i);
      continue;
    }
    const int64_t sources[] = {constant_count, inputs, call.columns, pick_count};
    if (op.kind < 0 || !within(op.a, sources[op.kind])) return false;
    for (int64_t lane = 0; op.kind == kPick && lane < call.lanes; lane++) {
      valid &= within(call.picks[op.a * call.lanes + lane], i);
    }
  }
  for (int64_t k = 0; k < call.output_count; k++) valid &= within(call.outputs[k], call.op_count);
  return valid;
}

// Reads matrices from a call frame, and notes whether each was as expected.
struct Reader {
  bool valid = true;
  int64_t constant_count = -1, pick_count = -1, result_count = -1, one = 1, two = 2, six = 6;

  // What both entries begin with: the program, the point and the results.
  Call call(const XLA_FFI_CallFrame* frame) {
    void** given = frame->args.args;
    Call call{};
    call.op_count = call.input_count = call.output_count = call.lanes = -1;
    call.ops = reinterpret_cast<Op*>(matrix<int32_t>(given[kOps], call.op_count, six));
    call.constants = matrix<double>(given[kConstants], constant_count, one);
    call.picks = matrix<int32_t>(given[kPicks], pick_count, call.lanes);
    call.outputs = matrix<int32_t>(given[kOutputs], call.output_count, one);
    call.inputs[0] = matrix<double>(given[kPoint], call.input_count, call.lanes);
    if (const int32_t* repeats = matrix<int32_t>(given[kRepeats], one, two); valid) {
      call.repeats = repeats[0], call.common = repeats[1], valid = call.repeats > 0;
    }
    result_count = call.output_count * call.repeats;
    call.results = matrix<double>(frame->rets.rets[0], result_count, call.lanes);
    return call;
  }

  void adjoint(Call& call, void* seeds, void* gradient) {
    call.seeds = matrix<double>(seeds, result_count, call.lanes);
    call.gradient = matrix<double>(gradient, call.input_count, call.lanes);
  }

  template <class T>
  T* matrix(void* given, int64_t& rows, int64_t& columns) {
    const auto* buffer = static_cast<XLA_FFI_Buffer*>(given);
    valid &= buffer->rank == 2 &&
             buffer->dtype == (sizeof(T) == 4 ? XLA_FFI_DataType_S32 : XLA_FFI_DataType_F64);
    if (!valid) return nullptr;
    if (rows < 0) rows = buffer->dims[0];  // a negative size is one that is not yet known
    if (columns < 0) columns = buffer->dims[1];
    valid = rows == buffer->dims[0] && columns == buffer->dims[1];
    return static_cast<T*>(buffer->data);
  }
};

XLA_FFI_Error* fail(const XLA_FFI_CallFrame* frame, const char* message,
                    XLA_FFI_Error_Code code = XLA_FFI_Error_Code_INVALID_ARGUMENT) {
  XLA_FFI_Error_Create_Args error{XLA_FFI_Error_Create_Args_STRUCT_SIZE, nullptr, message, code};
  return frame->api->XLA_FFI_Error_Create(&error);
}

// XLA first calls each entry to ask for its version.
bool tells_version(const XLA_FFI_CallFrame* frame) {
  XLA_FFI_Extension_Base* asked = frame->extension_start;
  if (!asked || asked->type != XLA_FFI_Extension_Metadata) return false;
  auto* about = reinterpret_cast<XLA_FFI_Metadata_Extension*>(asked)->metadata;
  about->api_version = {XLA_FFI_Api_Version_STRUCT_SIZE, nullptr, XLA_FFI_API_MAJOR,
                        XLA_FFI_API_MINOR};
  about->traits = 0;
  return true;
}

constexpr char kMiscounted[] = "The kernel was given the wrong number of arrays.";

XLA_FFI_Error* check_and_run(const XLA_FFI_CallFrame* frame, const Call& call, const Reader& read,
                             bool in_range = true) {
  if (!read.valid || call.lanes % kBlock || call.op_count > INT32_MAX) {
    return fail(frame, "The kernel was given an array of the wrong shape or type.");
  }
  if (!in_range || !indices_are_valid(call, read.constant_count, read.pick_count)) {
    return fail(frame, "The kernel was given an index that is out of range.");
  }
  if (run(frame, call)) return nullptr;
  return fail(frame, "Out of memory in the kernel.", XLA_FFI_Error_Code_RESOURCE_EXHAUSTED);
}

#if defined(__x86_64__)
// Ask the processor itself: in a library that Zig links, __builtin_cpu_supports finds no AVX2.
int widest_bits() {
  unsigned a, b, c, d, saved;
  constexpr unsigned kNeeded = bit_OSXSAVE | bit_AVX | bit_FMA;
  if (!__get_cpuid(1, &a, &b, &c, &d) || (c & kNeeded) != kNeeded) return 128;
  __asm__ volatile("xgetbv"
                   : "=a"(saved), "=d"(d)
                   : "c"(0));  // the registers that the system keeps
  if ((saved & 6) != 6 || !__get_cpuid_count(7, 0, &a, &b, &c, &d) || !(b & bit_AVX2)) return 128;
  return (b & bit_AVX512F) && (saved & 0xe0) == 0xe0 ? 512 : 256;
}
#endif

}  // namespace

// Set the limits. Use the widest vectors that this processor has up to `most_bits`, and say which.
EXPORTED int structest_configure([[maybe_unused]] int most_bits, int thread_count,
                                 int thread_megabytes, const int* busy) {
  callers = busy, threads = thread_count, megabytes = thread_megabytes;
#if defined(__x86_64__)
  const int bits = widest_bits() < most_bits ? widest_bits() : most_bits;
  if (bits >= 512) return chosen_sweep = sweep_avx512, 512;
  if (bits >= 256) return chosen_sweep = sweep_avx2, 256;
#endif
  return chosen_sweep = sweep_baseline, 128;
}

EXPORTED XLA_FFI_Error* structest_sweep(XLA_FFI_CallFrame* frame) {
  if (tells_version(frame)) return nullptr;
  void** given = frame->args.args;
  const bool adjoint = frame->rets.size == 2;
  const int order = int(frame->args.size) - kPoint - 1 - adjoint;
  if (!within(frame->rets.size - 1, 2) || !within(order, kMostOrder + 1 - adjoint)) {
    return fail(frame, kMiscounted);
  }
  Reader read;
  Call call = read.call(frame);
  call.order = order;
  for (int k = 1; k <= order; k++) {
    call.inputs[k] = read.matrix<double>(given[kPoint + k], call.input_count, call.lanes);
  }
  if (adjoint) read.adjoint(call, given[kPoint + order + 1], frame->rets.rets[1]);
  return check_and_run(frame, call, read);
}

// The results of a program that reads data; then, if asked for, the gradient and the Hessian.
EXPORTED XLA_FFI_Error* structest_derivatives(XLA_FFI_CallFrame* frame) {
  if (tells_version(frame)) return nullptr;
  void **given = frame->args.args, **results = frame->rets.rets;
  if (!within(frame->rets.size - 1, 3) || frame->args.size != kDirections + 1) {
    return fail(frame, kMiscounted);
  }
  Reader read;
  Call call = read.call(frame);
  int64_t unit_count = call.columns = -1;
  call.data = read.matrix<double>(given[kColumns], unit_count, call.columns);
  call.units = read.matrix<int32_t>(given[kUnits], read.one, call.lanes);
  call.directions = read.matrix<int32_t>(given[kDirections], call.input_count, read.one);
  if (frame->rets.size > 1) read.adjoint(call, given[kSeeds], results[1]);
  bool in_range = unit_count > 0 && call.repeats == 1;
  for (int64_t k = 0; read.valid && k < call.lanes; k++) in_range &= call.units[k] < unit_count;
  if (read.valid && frame->rets.size > 2) {
    for (int64_t k = 0; k < call.input_count; k++) call.direction_count += call.directions[k] >= 0;
    for (int64_t k = 0; k < call.input_count; k++) {
      in_range &= call.directions[k] < call.direction_count;
    }
    in_range &= within(call.direction_count - 1, kMostDirections);
    int64_t entries = call.direction_count * call.direction_count;
    call.hessian = read.matrix<double>(results[2], entries, call.lanes);
  }
  return check_and_run(frame, call, read, in_range);
}
