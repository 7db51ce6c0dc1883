; The machine code between XLA and the kernels. XLA never calls into Python, where Ctrl-C would
; raise in the middle of its call.
;
; handler.py expands %name[field] to the address of a field, SIZE(Name) to the size of a structure,
; `ask Name` to a call of that function of XLA with the arguments in %Name, and OUTSIDE(name) to the
; variable that holds the address of a function of the C library (see symbols.py).

@OUTSIDE(malloc) = dso_local global ptr null
@OUTSIDE(free) = dso_local global ptr null
@state_type = global i64 0  ; XLA's number for the type of a record
@records = internal global ptr null
@locked = internal global i64 0
@busy = internal global i64 0  ; threads in any kernel
@missing = private constant TEXT(This executable calls a jaxlm kernel that isn't in this process. To save a solver, use jax.export, or compile it with JAXLM_BACKEND=xla.)
@no_memory = private constant TEXT(jaxlm is out of memory.)

define internal ptr @allocate(i64 %bytes) {
  %malloc = load ptr, ptr @OUTSIDE(malloc)
  %memory = call ptr %malloc(i64 %bytes)
  ret ptr %memory
}

define internal void @deallocate(ptr %memory) {
  %free = load ptr, ptr @OUTSIDE(free)
  call void %free(ptr %memory)
  ret void
}

; The list of kernels

define internal void @lock() {
entry:
  br label %try
try:
  %held = atomicrmw xchg ptr @locked, i64 1 acquire
  %free = icmp eq i64 %held, 0
  br i1 %free, label %end, label %try
end:
  ret void
}

define internal void @unlock() {
  ; A plain store of a constant needs a negative addend, which LLVM's COFF loader misreads.
  atomicrmw xchg ptr @locked, i64 0 seq_cst
  ret void
}

define void @link(ptr %record) {
  call void @lock()
  %first = load ptr, ptr @records
  store ptr %first, ptr %record[next]
  store ptr %record, ptr @records
  call void @unlock()
  ret void
}

; Take a record off the list, unless an executable has it. Returns whether it did.
define i64 @unlink(ptr %record) {
entry:
  call void @lock()
  %users = load atomic i64, ptr %record[users] acquire, align 8
  %unused = icmp eq i64 %users, 0
  br i1 %unused, label %search, label %end
search:
  %link = phi ptr [@records, %entry], [%following, %search]
  %record.other = load ptr, ptr %link
  %following = getelementptr i8, ptr %record.other[next], i64 0
  %found = icmp eq ptr %record.other, %record
  br i1 %found, label %remove, label %search
remove:
  %rest = load ptr, ptr %record[next]
  store ptr %rest, ptr %link
  br label %end
end:
  call void @unlock()
  %removed = zext i1 %unused to i64
  ret i64 %removed
}

; The record with this digest, which gains a user; or null.
define internal ptr @acquire(ptr %digest) {
entry:
  %wanted = load DIGEST, ptr %digest, align 1
  call void @lock()
  %first = load ptr, ptr @records
  br label %search
search:
  %record = phi ptr [%first, %entry], [%next, %compare]
  %is_last = icmp eq ptr %record, null
  br i1 %is_last, label %end, label %compare
compare:
  %own = load DIGEST, ptr %record[digest], align 1
  %next = load ptr, ptr %record[next]
  %same = icmp eq DIGEST %own, %wanted
  br i1 %same, label %count, label %search
count:
  atomicrmw add ptr %record[users], i64 1 monotonic
  br label %end
end:
  call void @unlock()
  ret ptr %record
}

; XLA calls this when it destroys an executable.
define void @release(ptr %record) {
  atomicrmw sub ptr %record[users], i64 1 release
  ret void
}

; XLA's errors and questions

define internal ptr @error(ptr %api, i32 %code, ptr %message) {
  %Error_Create = alloca [SIZE(Error_Create) x i8], align 8
  store ptr %message, ptr %Error_Create[message]
  store i32 %code, ptr %Error_Create[errc]
  %error = ask Error_Create
  ret ptr %error
}

; Whether a call succeeded. If it didn't, its error is destroyed, as the caller can do without.
define internal i1 @succeeded(ptr %api, ptr %error) {
entry:
  %Error_Destroy = alloca [SIZE(Error_Destroy) x i8], align 8
  %none = icmp eq ptr %error, null
  br i1 %none, label %end, label %destroy
destroy:
  store ptr %error, ptr %Error_Destroy[error]
  ask Error_Destroy
  br label %end
end:
  ret i1 %none
}

; Whether this call only asks which version of the interface the handler expects. If so, say.
define internal i1 @describes(ptr %frame) {
entry:
  %extension = load ptr, ptr %frame[extension_start]
  %extended = icmp ne ptr %extension, null
  br i1 %extended, label %inspect, label %no
inspect:
  %type = load i32, ptr %extension[type]
  %is_question = icmp eq i32 %type, METADATA
  br i1 %is_question, label %answer, label %no
answer:
  %metadata = load ptr, ptr %extension[metadata]
  %state_type = load i64, ptr @state_type
  store i64 SIZE(Version), ptr %metadata[api_version.struct_size]
  store ptr null, ptr %metadata[api_version.extension_start]
  store i32 MAJOR, ptr %metadata[api_version.major_version]
  store i32 MINOR, ptr %metadata[api_version.minor_version]
  store i32 0, ptr %metadata[traits]
  store i64 %state_type, ptr %metadata[state_type_id]
  ret i1 true
no:
  ret i1 false
}

; Give a new executable the kernel that its one attribute names.
define ptr @instantiate(ptr %frame) {
entry:
  %State_Set = alloca [SIZE(State_Set) x i8], align 8
  %described = call i1 @describes(ptr %frame)
  br i1 %described, label %done, label %inspect
inspect:
  %api = load ptr, ptr %frame[api]
  %count = load i64, ptr %frame[attrs.size]
  %has_one = icmp eq i64 %count, 1
  br i1 %has_one, label %measure, label %missing
measure:
  %attributes = load ptr, ptr %frame[attrs.attrs]
  %span = load ptr, ptr %attributes
  %length = load i64, ptr %span[len]
  %is_digest = icmp eq i64 %length, DIGEST_LENGTH
  br i1 %is_digest, label %search, label %missing
search:
  %digest = load ptr, ptr %span[ptr]
  %record = call ptr @acquire(ptr %digest)
  %found = icmp ne ptr %record, null
  br i1 %found, label %bind, label %missing
bind:
  %ctx = load ptr, ptr %frame[ctx]
  store ptr %ctx, ptr %State_Set[ctx]
  store i32 INSTANTIATE, ptr %State_Set[stage]
  store ptr @state_type, ptr %State_Set[type_id]
  store ptr %record, ptr %State_Set[state]
  %refusal = ask State_Set
  %bound = icmp eq ptr %refusal, null
  br i1 %bound, label %done, label %refused
refused:
  call void @release(ptr %record)
  ret ptr %refusal
missing:
  %error = call ptr @error(ptr %api, i32 NOT_FOUND, ptr @missing)
  ret ptr %error
done:
  ret ptr null
}

; Sharing the parts of one operation among idle threads. The kernel's thread takes parts too, and
; waits only for those that another has begun.

define internal void @take_tasks(ptr %tasks) {
entry:
  %count = load i64, ptr %tasks[count]
  %function = load ptr, ptr %tasks[function]
  %argument = load ptr, ptr %tasks[argument]
  br label %take
take:
  %number = atomicrmw add ptr %tasks[taken], i64 1 monotonic
  %exists = icmp slt i64 %number, %count
  br i1 %exists, label %run, label %end
run:
  call void %function(ptr %argument, i64 %number)
  atomicrmw add ptr %tasks[done], i64 1 release
  br label %take
end:
  ret void
}

define internal void @drop_tasks(ptr %tasks) {
  %references = atomicrmw sub ptr %tasks[references], i64 1 acq_rel
  %unused = icmp eq i64 %references, 1
  %garbage = select i1 %unused, ptr %tasks, ptr null
  call void @deallocate(ptr %garbage)
  ret void
}

define internal void @help_with_tasks(ptr %tasks) {
  atomicrmw add ptr @busy, i64 1 monotonic
  FLUSH_SUBNORMALS
  call void @take_tasks(ptr %tasks)
  RESTORE_SUBNORMALS
  atomicrmw sub ptr @busy, i64 1 monotonic
  call void @drop_tasks(ptr %tasks)
  ret void
}

define internal void @invite_to_tasks(ptr %api, ptr %ctx, ptr %tasks) {
entry:
  %ThreadPool_NumThreads = alloca [SIZE(ThreadPool_NumThreads) x i8], align 8
  %ThreadPool_Schedule = alloca [SIZE(ThreadPool_Schedule) x i8], align 8
  %pool_size = alloca i64
  store i64 0, ptr %pool_size
  store ptr %ctx, ptr %ThreadPool_NumThreads[ctx]
  store ptr %pool_size, ptr %ThreadPool_NumThreads[num_threads]
  %no_pool = ask ThreadPool_NumThreads
  %has_pool = call i1 @succeeded(ptr %api, ptr %no_pool)
  %threads = load i64, ptr %pool_size
  %busy = load atomic i64, ptr @busy monotonic, align 8
  %idle = sub i64 %threads, %busy
  %count = load i64, ptr %tasks[count]
  store ptr %ctx, ptr %ThreadPool_Schedule[ctx]
  store ptr @help_with_tasks, ptr %ThreadPool_Schedule[task]
  store ptr %tasks, ptr %ThreadPool_Schedule[data]
  br label %test
test:
  %invited = phi i64 [0, %entry], [%more, %schedule]
  %more = add i64 %invited, 1
  %has_room = icmp slt i64 %invited, %idle
  %has_work = icmp slt i64 %more, %count
  %again = and i1 %has_room, %has_work
  br i1 %again, label %schedule, label %end
schedule:
  atomicrmw add ptr %tasks[references], i64 1 monotonic
  %refusal = ask ThreadPool_Schedule
  %scheduled = call i1 @succeeded(ptr %api, ptr %refusal)
  br i1 %scheduled, label %test, label %refused
refused:
  call void @drop_tasks(ptr %tasks)
  br label %end
end:
  ret void
}

define internal void @run_tasks(ptr %job, ptr %function, ptr %argument, i64 %count, i64 %may_share) {
entry:
  %api = load ptr, ptr %job[api]
  %ctx = load ptr, ptr %job[ctx]
  %has_ctx = icmp ne ptr %ctx, null
  %is_large = icmp ne i64 %may_share, 0
  %shares = and i1 %has_ctx, %is_large
  br i1 %shares, label %allocate, label %test
allocate:
  %tasks = call ptr @allocate(i64 SIZE(Tasks))
  %allocated = icmp ne ptr %tasks, null
  br i1 %allocated, label %share, label %test
share:
  store i64 1, ptr %tasks[references]
  store i64 %count, ptr %tasks[count]
  store i64 0, ptr %tasks[taken]
  store i64 0, ptr %tasks[done]
  store ptr %function, ptr %tasks[function]
  store ptr %argument, ptr %tasks[argument]
  call void @invite_to_tasks(ptr %api, ptr %ctx, ptr %tasks)
  call void @take_tasks(ptr %tasks)
  br label %wait
wait:
  %done = load atomic i64, ptr %tasks[done] acquire, align 8
  %finished = icmp eq i64 %done, %count
  br i1 %finished, label %release, label %wait
release:
  call void @drop_tasks(ptr %tasks)
  br label %end
test:
  %number = phi i64 [0, %entry], [0, %allocate], [%next, %run]
  %exists = icmp slt i64 %number, %count
  br i1 %exists, label %run, label %end
run:
  call void %function(ptr %argument, i64 %number)
  %next = add i64 %number, 1
  br label %test
end:
  ret void
}

; Sharing a batch among the threads of XLA's pool. The calling thread works too, and never waits:
; whichever thread finishes last completes the call. One that starts later finds the job closed.

define internal void @work(ptr %job) {
  %worker = atomicrmw add ptr %job[next_worker], i64 1 monotonic
  %record = load ptr, ptr %job[record]
  %kernel = load ptr, ptr %record[entry]
  %stride = load i64, ptr %record[stride]
  %first = load i64, ptr %job[scratch]
  %offset = mul i64 %worker, %stride
  %own = add i64 %first, %offset
  %scratch = inttoptr i64 %own to ptr
  FLUSH_SUBNORMALS
  call void %kernel(ptr %job[buffers], ptr %scratch, ptr %job[next_member], ptr %job, ptr @run_tasks)
  RESTORE_SUBNORMALS
  ret void
}

define internal void @drop(ptr %job) {
  %references = atomicrmw sub ptr %job[references], i64 1 acq_rel
  %unused = icmp eq i64 %references, 1
  %garbage = select i1 %unused, ptr %job, ptr null
  call void @deallocate(ptr %garbage)
  ret void
}

define internal void @leave(ptr %job) {
entry:
  %Future_SetAvailable = alloca [SIZE(Future_SetAvailable) x i8], align 8
  atomicrmw sub ptr @busy, i64 1 monotonic
  atomicrmw sub ptr %job[active], i64 1 acq_rel
  %closing = cmpxchg ptr %job[active], i64 0, i64 -1000000000 acq_rel acquire
  %last = extractvalue {i64, i1} %closing, 1
  %future = load ptr, ptr %job[future]
  %awaited = icmp ne ptr %future, null
  %completes = and i1 %last, %awaited
  br i1 %completes, label %complete, label %end
complete:
  %api = load ptr, ptr %job[api]
  store ptr %future, ptr %Future_SetAvailable[future]
  %error = ask Future_SetAvailable
  %completed = call i1 @succeeded(ptr %api, ptr %error)
  br label %end
end:
  call void @drop(ptr %job)
  ret void
}

define internal void @help(ptr %job) {
entry:
  %active = atomicrmw add ptr %job[active], i64 1 acq_rel
  %others = atomicrmw add ptr @busy, i64 1 monotonic
  %threads = load i64, ptr %job[pool_size]
  %open = icmp sge i64 %active, 0
  %room = icmp slt i64 %others, %threads
  %joins = and i1 %open, %room
  br i1 %joins, label %join, label %end
join:
  call void @work(ptr %job)
  br label %end
end:
  call void @leave(ptr %job)
  ret void
}

; Ask for helpers. Whatever XLA refuses, the threads that are left do the whole job.
define internal void @invite(ptr %frame, ptr %job, i64 %workers) {
entry:
  %ThreadPool_NumThreads = alloca [SIZE(ThreadPool_NumThreads) x i8], align 8
  %Future_Create = alloca [SIZE(Future_Create) x i8], align 8
  %ThreadPool_Schedule = alloca [SIZE(ThreadPool_Schedule) x i8], align 8
  %api = load ptr, ptr %frame[api]
  %ctx = load ptr, ptr %frame[ctx]
  %shares = icmp sgt i64 %workers, 1
  br i1 %shares, label %find_pool, label %end
find_pool:
  store ptr %ctx, ptr %ThreadPool_NumThreads[ctx]
  store ptr %job[pool_size], ptr %ThreadPool_NumThreads[num_threads]
  %no_pool = ask ThreadPool_NumThreads
  %has_pool = call i1 @succeeded(ptr %api, ptr %no_pool)
  br i1 %has_pool, label %create, label %end
create:
  %no_future = ask Future_Create
  %has_future = call i1 @succeeded(ptr %api, ptr %no_future)
  br i1 %has_future, label %promise, label %end
promise:
  %future = load ptr, ptr %Future_Create[future]
  store ptr %future, ptr %job[future]
  store ptr %future, ptr %frame[future]
  store ptr %ctx, ptr %ThreadPool_Schedule[ctx]
  store ptr @help, ptr %ThreadPool_Schedule[task]
  store ptr %job, ptr %ThreadPool_Schedule[data]
  br label %schedule
schedule:
  %invited = phi i64 [1, %promise], [%more, %count]
  atomicrmw add ptr %job[references], i64 1 monotonic
  %refusal = ask ThreadPool_Schedule
  %scheduled = call i1 @succeeded(ptr %api, ptr %refusal)
  br i1 %scheduled, label %count, label %refused
count:
  %more = add i64 %invited, 1
  %again = icmp slt i64 %more, %workers
  br i1 %again, label %schedule, label %end
refused:
  call void @drop(ptr %job)
  br label %end
end:
  ret void
}

; Copy the addresses of some buffers' data. Returns the place after them.
define internal ptr @collect(ptr %first, ptr %list) {
entry:
  %count = load i64, ptr %list[size]
  %buffers = load ptr, ptr %list[buffers]
  br label %test
test:
  %i = phi i64 [0, %entry], [%next, %copy]
  %place = getelementptr ptr, ptr %first, i64 %i
  %more = icmp slt i64 %i, %count
  br i1 %more, label %copy, label %end
copy:
  %from = getelementptr ptr, ptr %buffers, i64 %i
  %buffer = load ptr, ptr %from
  %data = load ptr, ptr %buffer[data]
  store ptr %data, ptr %place
  %next = add i64 %i, 1
  br label %test
end:
  ret ptr %place
}

define ptr @execute(ptr %frame) {
entry:
  %State_Get = alloca [SIZE(State_Get) x i8], align 8
  %described = call i1 @describes(ptr %frame)
  br i1 %described, label %done, label %find
find:
  %api = load ptr, ptr %frame[api]
  %ctx = load ptr, ptr %frame[ctx]
  store ptr %ctx, ptr %State_Get[ctx]
  store i32 INSTANTIATE, ptr %State_Get[stage]
  store ptr @state_type, ptr %State_Get[type_id]
  %refusal = ask State_Get
  %found = icmp eq ptr %refusal, null
  br i1 %found, label %allocate, label %refused
allocate:
  %inputs = load i64, ptr %frame[args.size]
  %outputs = load i64, ptr %frame[rets.size]
  %count = add i64 %inputs, %outputs
  %table = mul i64 %count, 8
  %bytes = add i64 %table, SIZE(Job)
  %job = call ptr @allocate(i64 %bytes)
  %allocated = icmp ne ptr %job, null
  br i1 %allocated, label %run, label %exhausted
run:
  ; The outputs come first, as the kernel doesn't read every input. The last output is scratch.
  %after.outputs = call ptr @collect(ptr %job[buffers], ptr %frame[rets])
  %after.inputs = call ptr @collect(ptr %after.outputs, ptr %frame[args])
  %last = getelementptr ptr, ptr %after.outputs, i64 -1
  %unaligned = load i64, ptr %last
  %raised = add i64 %unaligned, ALIGNMENT_LESS_ONE
  %scratch = and i64 %raised, -ALIGNMENT
  %record = load ptr, ptr %State_Get[state]
  store i64 1, ptr %job[references]
  store i64 1, ptr %job[active]
  store i64 0, ptr %job[next_member]
  store i64 0, ptr %job[next_worker]
  store i64 %scratch, ptr %job[scratch]
  store ptr %record, ptr %job[record]
  store ptr %api, ptr %job[api]
  store ptr null, ptr %job[future]
  atomicrmw add ptr @busy, i64 1 monotonic
  %workers = load i64, ptr %record[workers]
  %is_alone = icmp eq i64 %workers, 1
  %lasting_ctx = select i1 %is_alone, ptr %ctx, ptr null
  store ptr %lasting_ctx, ptr %job[ctx]
  call void @invite(ptr %frame, ptr %job, i64 %workers)
  call void @work(ptr %job)
  call void @leave(ptr %job)
  br label %done
refused:
  ret ptr %refusal
exhausted:
  %error = call ptr @error(ptr %api, i32 RESOURCE_EXHAUSTED, ptr @no_memory)
  ret ptr %error
done:
  ret ptr null
}
