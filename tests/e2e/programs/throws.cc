// Throws from many stacks, and compares what the agent recorded with _Unwind_Backtrace. Its
// arguments are libraries that define `Through`. It exits with 1 and a message at the first fault.
#include <alloca.h>
#include <dlfcn.h>
#include <sys/wait.h>
#include <treefall/treefall.h>
#include <ucontext.h>
#include <unistd.h>
#include <unwind.h>

#include <atomic>
#include <coroutine>
#include <csignal>
#include <cstdio>
#include <cstdlib>
#include <random>
#include <thread>
#include <utility>

namespace {

thread_local int g_system_walks = 0;
thread_local bool g_is_out_of_memory = false;
std::atomic<int> g_live_errors;
std::atomic<uintptr_t> g_agent_start, g_agent_end;

void Check(bool holds, const char* fault) {
  if (holds) return;
  std::fprintf(stderr, "%s\n", fault);
  _exit(1);
}

struct Error : std::exception {
  Error() { ++g_live_errors; }
  Error(const Error&) = delete;
  ~Error() override { --g_live_errors; }
};

// One throw, and the calls that lead to it.
struct Trial {
  struct Call {
    void (*function)(Trial&);
    size_t bytes;
  };

  std::vector<Call> calls;
  size_t depth = 0;
  std::vector<uintptr_t> expected;  // Innermost first.
  std::exception_ptr error;
  bool used_system_unwinder = false;
};

[[gnu::noinline]] void Throw(Trial& trial) {
  _Unwind_Backtrace(
      [](_Unwind_Context* context, void* data) {
        auto& addresses = *static_cast<std::vector<uintptr_t>*>(data);
        const uintptr_t pc = _Unwind_GetIP(context);
        if (pc != 0 && (pc < g_agent_start || pc >= g_agent_end)) addresses.push_back(pc);
        return addresses.size() < 256 ? _URC_NO_REASON : _URC_END_OF_STACK;
      },
      &trial.expected);
  const int walks = g_system_walks;
  try {
    throw Error();
  } catch (const Error&) {
    trial.error = std::current_exception();
  }
  trial.used_system_unwinder = g_system_walks != walks;
}

[[gnu::always_inline]] inline void Next(Trial& trial) {
  (trial.depth < trial.calls.size() ? trial.calls[trial.depth++].function : Throw)(trial);
  asm volatile("");  // Prevents a tail call.
}

void Use(void* memory) { asm volatile("" : : "r"(memory) : "memory"); }

void Plain(Trial& trial) { Next(trial); }

template <size_t kBytes>
void WithArray(Trial& trial) {
  char array[kBytes];
  Use(array);
  Next(trial);
}

void WithAlloca(Trial& trial) {
  Use(alloca(trial.calls[trial.depth - 1].bytes));
  Next(trial);
}

void Realigned(Trial& trial) {
  alignas(64) char array[64];
  Use(array);
  Use(alloca(trial.calls[trial.depth - 1].bytes));
  Next(trial);
}

// An optimized build keeps one of these values in the register of the frame pointer.
void WithManyValues(Trial& trial) {
  const volatile size_t& depth = trial.depth;
  const size_t a = depth, b = depth, c = depth, d = depth, e = depth, f = depth;
  Next(trial);
  asm volatile("" : : "r"(a), "r"(b), "r"(c), "r"(d), "r"(e), "r"(f));
}

void InHandler(Trial& trial) {
  try {
    throw Error();
  } catch (const Error&) {
    Next(trial);
  }
}

void ThroughLibc(Trial& trial) {
  Trial* pair[] = {&trial, &trial};
  std::qsort(static_cast<void*>(pair), 2, sizeof(void*), [](const void* item, const void*) {
    Next(**static_cast<Trial* const*>(item));
    return 0;
  });
}

struct Coroutine {
  struct promise_type {  // NOLINT(readability-identifier-naming)
    Coroutine get_return_object() { return {decltype(handle)::from_promise(*this)}; }
    static std::suspend_always initial_suspend() { return {}; }
    static std::suspend_never final_suspend() noexcept { return {}; }
    static void return_void() {}
    static void unhandled_exception() { std::terminate(); }
  };

  std::coroutine_handle<promise_type> handle;
};

Coroutine NextWhenResumed(Trial& trial) {
  Next(trial);
  co_return;
}

void InCoroutine(Trial& trial) { NextWhenResumed(trial).handle.resume(); }

void (*g_through)(void (*)(Trial&), Trial&);

void ThroughLibrary(Trial& trial) { g_through(Plain, trial); }

thread_local Trial* g_trial;

void InSignalHandler(Trial& trial) {
  g_trial = &trial;
  std::signal(SIGUSR1, [](int) { Next(*g_trial); });
  std::raise(SIGUSR1);
}

void OnFiber(Trial& trial) {
  std::vector<char> stack(1 << 20);
  ucontext_t fiber, back;
  getcontext(&fiber);
  fiber.uc_stack = {.ss_sp = stack.data(), .ss_size = stack.size()};
  fiber.uc_link = &back;
  g_trial = &trial;
  makecontext(&fiber, [] { Next(*g_trial); }, 0);
  swapcontext(&back, &fiber);
}

// Makes `count` throws. Each stack is a small change to the one before, so that the stack memory is
// full of return addresses that are no longer valid.
std::vector<Trial> RunTrials(int count, size_t depth, void (*outermost)(Trial&) = Plain) {
  constexpr void (*kFunctions[])(Trial&) = {
      Plain,       Plain,          WithArray<16>, WithArray<32>,  WithArray<400>,
      WithAlloca,  WithAlloca,     Realigned,     WithManyValues, InHandler,
      ThroughLibc, ThroughLibrary, InCoroutine};
  static std::atomic<int> seed;
  std::minstd_rand random(++seed);
  const auto any_call = [&] {
    return Trial::Call{kFunctions[random() % std::size(kFunctions)], 16 + random() % 4 * 16};
  };
  std::vector<Trial::Call> calls{{outermost, 0}, {ThroughLibrary, 0}};
  while (calls.size() < depth) calls.insert(calls.end(), 1 + random() % 4, any_call());
  std::vector<Trial> trials(count);
  for (Trial& trial : trials) {
    const auto at = calls.begin() + 2 + random() % (calls.size() - 3);
    const auto change = random() % 8;
    if (change == 0) *at = any_call();
    if (change == 1) std::swap(at[0], at[1]);
    if (change == 2) calls.push_back(any_call());
    if (change == 3 && calls.size() > 5) calls.pop_back();
    if (change == 4) calls.back() = any_call();
    trial.calls = calls;
    Next(trial);
  }
  return trials;
}

// In every second throw, the memory from alloca still holds the frames of the throw before. For one
// size, only the frame pointer shows that they have returned.
std::vector<Trial> RunOverOldFrames() {
  const std::vector<Trial::Call> inner_calls[] = {{{WithManyValues}},
                                                  {{WithArray<400>}, {WithManyValues}},
                                                  {{WithManyValues}, {WithAlloca, 16}}};
  std::vector<Trial> trials;
  const auto add = [&](std::vector<Trial::Call> calls, const std::vector<Trial::Call>& inner) {
    calls.insert(calls.end(), inner.begin(), inner.end());
    trials.push_back({std::move(calls)});
  };
  for (const auto& old_inner : inner_calls) {
    for (const auto& inner : inner_calls) {
      for (size_t i = 0; i < 400; ++i) {
        add({{Plain}, {WithArray<400>}, {WithAlloca, 16}}, old_inner);
        add({{WithAlloca, 400 + i % 10 * 16}}, inner);
      }
    }
  }
  for (Trial& trial : trials) Next(trial);
  return trials;
}

void Compare(const std::vector<Trial>& trials, bool may_use_system_unwinder = false) {
  // The first member was never thrown, so it has only the frames of the group.
  std::vector<treefall::Failure> failures{std::make_exception_ptr(0)};
  for (const Trial& trial : trials) failures.emplace_back(trial.error);
  const auto members = treefall::ExceptionGroup("trials", std::move(failures)).Leaves();
  const size_t of_group = members[0].Traceback().size();
  for (size_t i = 0; i < trials.size(); ++i) {
    const std::vector<treefall::Frame> frames = members[i + 1].Traceback();
    const std::vector<uintptr_t>& expected = trials[i].expected;
    Check(frames.size() - of_group == expected.size(), "a stack has the wrong size");
    // The two innermost addresses are different calls in Throw.
    for (size_t j = 1; j < expected.size(); ++j) {
      Check(frames.rbegin()[j].address == expected[j], "a stack has a wrong address");
    }
    Check(may_use_system_unwinder || !trials[i].used_system_unwinder, "a walk was not cached");
  }
}

void* Load(const char* path) {
  void* library = dlopen(path, RTLD_NOW);
  Check(library != nullptr, path);
  g_through = reinterpret_cast<decltype(g_through)>(dlsym(library, "Through"));
  return library;
}

void ThrowOnce() {
  try {
    throw Error();
  } catch (const Error&) {  // NOLINT(bugprone-empty-catch)
  }
}

void ForkWhileThrowing() {
  std::atomic<bool> is_done = false;
  std::thread thrower([&] {
    while (!is_done) ThrowOnce();
  });
  for (int i = 0; i < 20; ++i) {
    if (fork() == 0) {
      Compare(RunTrials(5, 10));
      _exit(0);
    }
    int status = 0;
    wait(&status);
    Check(status == 0, "a child failed");
  }
  is_done = true;
  thrower.join();
}

}  // namespace

// Counts the calls, and hides its own frame.
// NOLINTNEXTLINE(bugprone-reserved-identifier)
extern "C" [[gnu::noinline]] _Unwind_Reason_Code _Unwind_Backtrace(_Unwind_Trace_Fn callback,
                                                                   void* argument) {
  static const auto next =
      reinterpret_cast<decltype(&_Unwind_Backtrace)>(dlsym(RTLD_NEXT, "_Unwind_Backtrace"));
  struct Walk {
    _Unwind_Trace_Fn callback;
    void* argument;
    int frames;
  } walk{callback, argument, 0};
  ++g_system_walks;
  return next(
      [](_Unwind_Context* context, void* data) {
        auto& self = *static_cast<Walk*>(data);
        return self.frames++ == 0 ? _URC_NO_REASON : self.callback(context, self.argument);
      },
      &walk);
}

void* operator new(size_t size) {
  if (g_is_out_of_memory) throw std::bad_alloc();
  return std::malloc(size);
}
void operator delete(void* memory) noexcept { std::free(memory); }
void operator delete(void* memory, size_t) noexcept { std::free(memory); }

int main(int argc, char** argv) {
  dl_find_object agent;
  _dl_find_object(dlsym(RTLD_DEFAULT, "treefall_start_preloaded"), &agent);
  g_agent_start = reinterpret_cast<uintptr_t>(agent.dlfo_map_start);
  g_agent_end = reinterpret_cast<uintptr_t>(agent.dlfo_map_end);

  // Each library takes the address of the one before, and has a frame of another size.
  void* library = Load(argv[1]);
  const auto first_address = g_through;
  for (int i = 1; i <= argc; ++i) {
    Compare(RunTrials(20, 10), true);
    dlclose(library);
    library = Load(argv[i < argc ? i : 1]);
    Check(g_through == first_address, "a library has a new address");
  }

  for (const size_t depth : {5, 30, 150, 300}) Compare(RunTrials(2000 / depth + 100, depth));
  Compare(RunOverOldFrames());
  Compare(RunTrials(50, 20, OnFiber));
  Compare(RunTrials(50, 20, InSignalHandler), true);

  // These exceptions outlive their threads.
  std::vector<Trial> of_threads[4];
  std::vector<std::thread> threads;
  for (auto& trials : of_threads) threads.emplace_back([&] { trials = RunTrials(200, 30); });
  for (std::thread& thread : threads) thread.join();
  for (auto& trials : of_threads) Compare(std::exchange(trials, {}));

  std::thread([] {
    g_is_out_of_memory = true;
    ThrowOnce();
    g_is_out_of_memory = false;
    Compare(RunTrials(5, 10));
  }).join();
  ForkWhileThrowing();
  Check(g_live_errors == 0, "an exception was not destroyed exactly once");
}
