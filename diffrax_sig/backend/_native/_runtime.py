"""The fixed part of every kernel: sharing blocks between threads, and XLA's custom call.

Each thread takes the next few blocks from a counter in the queue. A path's numbers depend
on its index alone, so they are the same for any number of threads.
"""

import ctypes
import string
import sys

OUT_OF_MEMORY, CANCELLED = -1, -2


class BlockQueue(ctypes.Structure):
    """Counts are of paths. `stop` has a cache line to itself, since every step reads it."""

    _fields_ = (
        ("taken", ctypes.c_int64),
        ("done", ctypes.c_int64),
        ("holders", ctypes.c_int64),
        ("paths", ctypes.c_int64),
        ("turn", ctypes.c_int64),
        ("buffers", ctypes.c_void_p),
        ("_before", ctypes.c_char * 64),
        ("stop", ctypes.c_int32),
        ("_after", ctypes.c_char * 64),
    )


# A thread takes about this many turns, so that none is left working alone for long.
TURNS = 64

# Offsets in bytes into the structures of xla/ffi/api/c_api.h, version 0.3.
FFI_OFFSETS = {
    "XLA_FFI_CallFrame": {
        "extension_start": 8,
        "api": 16,
        "ctx": 24,
        "args.size": 56,
        "args.args": 72,
        "rets.rets": 112,
        "attrs": 120,
    },
    "XLA_FFI_Buffer": {"data": 24},
    "XLA_FFI_Metadata_Extension": {"extension_base.type": 8, "metadata": 24},
    "XLA_FFI_Metadata": {
        "api_version.major_version": 24,
        "api_version.minor_version": 28,
        "traits": 32,
    },
    "XLA_FFI_Api": {
        "XLA_FFI_Error_Create": 48,
        "XLA_FFI_Error_Destroy": 64,
        "XLA_FFI_ThreadPool_Schedule": 136,
        "XLA_FFI_ThreadPool_NumThreads": 144,
        "XLA_FFI_Future_Create": 152,
    },
}

# XLA reads and writes denormals as zero, and so must a thread that it does not own.
_FLUSH = {
    "x86_64": """
declare void @llvm.x86.sse.stmxcsr(ptr)
declare void @llvm.x86.sse.ldmxcsr(ptr)
define internal i64 @swap_mode(i64 %keep, i64 %set) {
  %p = alloca i32
  call void @llvm.x86.sse.stmxcsr(ptr %p)
  %word = load i32, ptr %p   %old = zext i32 %word to i64
  %kept = and i64 %old, %keep   %new = or i64 %kept, %set   %low = trunc i64 %new to i32
  store i32 %low, ptr %p
  call void @llvm.x86.sse.ldmxcsr(ptr %p)
  ret i64 %old
}""",
    "aarch64": """
declare i64 @llvm.aarch64.get.fpcr()
declare void @llvm.aarch64.set.fpcr(i64)
define internal i64 @swap_mode(i64 %keep, i64 %set) {
  %old = call i64 @llvm.aarch64.get.fpcr()
  %kept = and i64 %old, %keep   %new = or i64 %kept, %set
  call void @llvm.aarch64.set.fpcr(i64 %new)
  ret i64 %old
}""",
}
_FLUSH_BITS = {"x86_64": 0x8040, "aarch64": 1 << 24}

_WORK = """
declare ptr @malloc(i64)
declare void @free(ptr)

; Scratch is allocated after a turn is taken, so that a task that starts late does nothing.
define void @work(ptr %queue) {
entry:
  %mode = call i64 @swap_mode(i64 -1, i64 $flush_bits)
  %p.done = getelementptr i8, ptr %queue, i64 $done
  %stop = getelementptr i8, ptr %queue, i64 $stop
  %paths = call i64 @word(ptr %queue, i64 $paths)
  %turn = call i64 @word(ptr %queue, i64 $turn)
  %buffers = call ptr @pointer(ptr %queue, i64 $buffers)
  br label %take
take:
  %held = phi ptr [null, %entry], [%memory, %report]
  %first = atomicrmw add ptr %queue, i64 %turn monotonic
  %more = icmp slt i64 %first, %paths
  br i1 %more, label %check, label %leave
check:
  %has = icmp ne ptr %held, null
  br i1 %has, label %ready, label %allocate
allocate:
  %new = call ptr @malloc(i64 $scratch_bytes)
  %failed = icmp eq ptr %new, null
  br i1 %failed, label %fail, label %ready
fail:
  store atomic i32 $out_of_memory, ptr %stop monotonic, align 4
  br label %ready
ready:
  %memory = phi ptr [%held, %check], [%new, %allocate], [null, %fail]
  %address = ptrtoint ptr %memory to i64
  %negated = sub i64 0, %address   %gap = and i64 %negated, 63
  %scratch = getelementptr i8, ptr %memory, i64 %gap
  %past = add i64 %first, %turn   %is.last = icmp sgt i64 %past, %paths
  %end = select i1 %is.last, i64 %paths, i64 %past
  br label %next
next:
  %path = phi i64 [%first, %ready], [%later, %run]
  %code = load atomic i32, ptr %stop monotonic, align 4
  %going = icmp eq i32 %code, 0   %inside = icmp slt i64 %path, %end
  %both = and i1 %going, %inside
  br i1 %both, label %run, label %report
run:
  %index = trunc i64 %path to i32
  call void @block(ptr %stop, ptr %buffers, ptr %scratch, i32 %index)
  %later = add i64 %path, $lanes
  br label %next
report:
  %count = sub i64 %end, %first
  %before = atomicrmw add ptr %p.done, i64 %count release
  br label %take
leave:
  call void @free(ptr %held)
  %unused = call i64 @swap_mode(i64 0, i64 %mode)
  ret void
}

define internal i64 @word(ptr %base, i64 %offset) {
  %p = getelementptr i8, ptr %base, i64 %offset   %x = load i64, ptr %p
  ret i64 %x
}

define internal ptr @pointer(ptr %base, i64 %offset) {
  %p = getelementptr i8, ptr %base, i64 %offset   %x = load ptr, ptr %p
  ret ptr %x
}
"""

# The first operand holds the number of paths, and the last result takes the queue's `stop`.
# The caller works too, and waits only for turns that were taken, so a busy pool cannot
# block it. A task may start after the call has returned, so the last one frees the queue.
_HANDLER = """
declare ptr @calloc(i64, i64)
declare i32 @$yield()
@refusal = private constant [$refusal_bytes x i8] c"$refusal\\00"

define internal ptr @data(ptr %frame, i64 %list, i64 %i) {
  %buffers = call ptr @pointer(ptr %frame, i64 %list)
  %offset = shl i64 %i, 3
  %buffer = call ptr @pointer(ptr %buffers, i64 %offset)
  %data = call ptr @pointer(ptr %buffer, i64 $data)
  ret ptr %data
}

; Calls a function of the API, whose arguments are a size, an extension and three words.
define internal ptr @ask(ptr %api, i64 %function, i64 %size, ptr %a, ptr %b, ptr %c) {
  %s0 = insertvalue {i64, ptr, ptr, ptr, ptr} zeroinitializer, i64 %size, 0
  %s2 = insertvalue {i64, ptr, ptr, ptr, ptr} %s0, ptr %a, 2
  %s3 = insertvalue {i64, ptr, ptr, ptr, ptr} %s2, ptr %b, 3
  %s4 = insertvalue {i64, ptr, ptr, ptr, ptr} %s3, ptr %c, 4
  %arguments = alloca {i64, ptr, ptr, ptr, ptr}
  store {i64, ptr, ptr, ptr, ptr} %s4, ptr %arguments
  %callee = call ptr @pointer(ptr %api, i64 %function)
  %result = call ptr %callee(ptr %arguments)
  ret ptr %result
}

define internal i1 @succeeded(ptr %api, ptr %error) {
  %ok = icmp eq ptr %error, null
  br i1 %ok, label %out, label %destroy
destroy:
  %unused = call ptr @ask(ptr %api, i64 $XLA_FFI_Error_Destroy, i64 24,
                          ptr %error, ptr null, ptr null)
  br label %out
out:
  ret i1 %ok
}

define internal void @release(ptr %queue) {
  %p = getelementptr i8, ptr %queue, i64 $holders
  %holders = atomicrmw sub ptr %p, i64 1 acq_rel
  %last = icmp eq i64 %holders, 1
  br i1 %last, label %free, label %out
free:
  call void @free(ptr %queue)
  br label %out
out:
  ret void
}

define internal void @task(ptr %queue) {
  call void @work(ptr %queue)
  call void @release(ptr %queue)
  ret void
}

define ptr @handler(ptr %frame) {
entry:
  %p.threads = alloca i64
  %api = call ptr @pointer(ptr %frame, i64 $api)
  %extension = call ptr @pointer(ptr %frame, i64 $extension_start)
  %extended = icmp ne ptr %extension, null
  br i1 %extended, label %identify, label %check
identify:
  %p.type = getelementptr i8, ptr %extension, i64 $type   %type = load i32, ptr %p.type
  %asked = icmp eq i32 %type, 1
  br i1 %asked, label %describe, label %check
describe:
  %metadata = call ptr @pointer(ptr %extension, i64 $metadata)
  %p.major = getelementptr i8, ptr %metadata, i64 $major_version   store i32 0, ptr %p.major
  %p.minor = getelementptr i8, ptr %metadata, i64 $minor_version   store i32 3, ptr %p.minor
  %p.traits = getelementptr i8, ptr %metadata, i64 $traits   store i32 0, ptr %p.traits
  ret ptr null
check:
  %frame.size = load i64, ptr %frame   %frame.ok = icmp uge i64 %frame.size, $attrs
  %api.size = load i64, ptr %api   %api.ok = icmp uge i64 %api.size, $XLA_FFI_Future_Create
  %operands = call i64 @word(ptr %frame, i64 $size)
  %count.ok = icmp eq i64 %operands, $operands
  %queue = call ptr @calloc(i64 1, i64 $queue_bytes)   %queue.ok = icmp ne ptr %queue, null
  %sizes.ok = and i1 %frame.ok, %api.ok   %rest.ok = and i1 %count.ok, %queue.ok
  %ok = and i1 %sizes.ok, %rest.ok
  br i1 %ok, label %collect, label %refuse
refuse:
  call void @free(ptr %queue)
  br label %complain
complain:
  %error = call ptr @ask(ptr %api, i64 $XLA_FFI_Error_Create, i64 28,
                         ptr @refusal, ptr inttoptr (i64 13 to ptr), ptr null)
  ret ptr %error
collect:
  %i = phi i64 [0, %check], [%i.next, %collect]
  %buffers = getelementptr i8, ptr %queue, i64 $queue_size
  %is.operand = icmp ult i64 %i, $operands   %j = sub i64 %i, $operands
  %list = select i1 %is.operand, i64 $args, i64 $rets
  %place = select i1 %is.operand, i64 %i, i64 %j
  %data = call ptr @data(ptr %frame, i64 %list, i64 %place)
  %p.data = getelementptr ptr, ptr %buffers, i64 %i   store ptr %data, ptr %p.data
  %i.next = add i64 %i, 1   %unfinished = icmp ult i64 %i.next, $all_buffers
  br i1 %unfinished, label %collect, label %plan
plan:
  %context = call ptr @pointer(ptr %frame, i64 $ctx)
  store i64 1, ptr %p.threads
  %counting = call ptr @ask(ptr %api, i64 $XLA_FFI_ThreadPool_NumThreads, i64 32,
                            ptr %context, ptr %p.threads, ptr null)
  %counted = call i1 @succeeded(ptr %api, ptr %counting)
  %pool = load i64, ptr %p.threads   %has.pool = icmp sgt i64 %pool, 0
  %threads = select i1 %has.pool, i64 %pool, i64 1
  %header = load ptr, ptr %buffers   %narrow = load i32, ptr %header
  %paths = sext i32 %narrow to i64
  %share = mul i64 %threads, $paths_a_share   %whole = sdiv i64 %paths, %share
  %blocks = add i64 %whole, 1   %turn = mul i64 %blocks, $lanes
  %p.paths = getelementptr i8, ptr %queue, i64 $paths   store i64 %paths, ptr %p.paths
  %p.turn = getelementptr i8, ptr %queue, i64 $turn   store i64 %turn, ptr %p.turn
  %p.buffers = getelementptr i8, ptr %queue, i64 $buffers
  store ptr %buffers, ptr %p.buffers
  %p.holders = getelementptr i8, ptr %queue, i64 $holders   store i64 1, ptr %p.holders
  br label %consider
consider:
  %k = phi i64 [1, %plan], [%k.next, %schedule]
  %covered = mul i64 %k, %turn   %has.work = icmp slt i64 %covered, %paths
  %has.thread = icmp slt i64 %k, %threads   %wanted = and i1 %has.work, %has.thread
  br i1 %wanted, label %schedule, label %run
schedule:
  %held = atomicrmw add ptr %p.holders, i64 1 acq_rel
  %asking = call ptr @ask(ptr %api, i64 $XLA_FFI_ThreadPool_Schedule, i64 40,
                          ptr %context, ptr @task, ptr %queue)
  %scheduled = call i1 @succeeded(ptr %api, ptr %asking)
  %k.next = add i64 %k, 1
  br i1 %scheduled, label %consider, label %withdraw
withdraw:
  call void @release(ptr %queue)
  br label %run
run:
  call void @work(ptr %queue)
  %p.done = getelementptr i8, ptr %queue, i64 $done
  br label %wait
wait:
  %done = load atomic i64, ptr %p.done acquire, align 8
  %finished = icmp eq i64 %done, %paths
  br i1 %finished, label %leave, label %pause
pause:
  %yielded = call i32 @$yield()
  br label %wait
leave:
  %p.stop = getelementptr i8, ptr %queue, i64 $stop
  %stop = load atomic i32, ptr %p.stop monotonic, align 4
  store i32 %stop, ptr %data
  call void @release(ptr %queue)
  %starved = icmp eq i32 %stop, $out_of_memory
  br i1 %starved, label %complain, label %return
return:
  ret ptr null
}
"""
_REFUSAL = (
    "The kernel ran out of memory, or does not suit this XLA; pass backend='xla'."
)


def runtime(
    architecture: str,
    lanes: int,
    scratch_bytes: int,
    operands: int,
    results: int,
    refills: bool,
) -> str:
    """`@work` and `@handler`, for a module that defines `@block`.

    A block that `refills` takes its further paths from the queue, so a turn is one block.
    """
    fields = {
        name: getattr(BlockQueue, name).offset for name, *_ in BlockQueue._fields_
    }
    for offsets in FFI_OFFSETS.values():
        fields |= {name.split(".")[-1]: x for name, x in offsets.items()}
    buffers = operands + results + 1
    return _FLUSH[architecture] + string.Template(_WORK + _HANDLER).substitute(
        fields,
        flush_bits=_FLUSH_BITS[architecture],
        lanes=lanes,
        scratch_bytes=scratch_bytes + 64,
        out_of_memory=OUT_OF_MEMORY,
        operands=operands,
        all_buffers=buffers,
        queue_size=ctypes.sizeof(BlockQueue),
        queue_bytes=ctypes.sizeof(BlockQueue) + 8 * buffers,
        paths_a_share=2**32 if refills else TURNS * lanes,
        refusal=_REFUSAL,
        refusal_bytes=len(_REFUSAL) + 1,
        **{"yield": "SwitchToThread" if sys.platform == "win32" else "sched_yield"},
    )
