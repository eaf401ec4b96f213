// Blocks threads on every kind of lock. Each thread is named, and the test knows what each waits
// for. It prints a line once they have all started, and exits when its input closes.
#include <pthread.h>
#include <semaphore.h>
#include <sys/mman.h>
#include <unistd.h>

#include <chrono>
#include <condition_variable>
#include <cstdio>
#include <functional>
#include <latch>
#include <mutex>
#include <shared_mutex>
#include <string>
#include <thread>

namespace bank {
std::mutex accounts, ledger, plain, abandoned;
std::recursive_mutex recursive;
std::timed_mutex timed;
std::shared_mutex written, read;
std::condition_variable changed;
struct {
  long before[2];
  std::mutex mutex;
} vault;
pthread_mutex_t checked, adaptive, robust, inheriting, left, right;
sem_t tickets;
}  // namespace bank

using namespace bank;
using namespace std::chrono_literals;

void Start(const std::string& name, std::function<void()> work) {
  std::thread thread(std::move(work));
  pthread_setname_np(thread.native_handle(), name.c_str());
  thread.detach();
}

void Hold(const char* name, pthread_mutex_t* mutex, int (*set)(pthread_mutexattr_t*, int),
          int value) {
  pthread_mutexattr_t attributes;
  pthread_mutexattr_init(&attributes);
  set(&attributes, value);
  pthread_mutex_init(mutex, &attributes);
  if (name == nullptr) return;
  pthread_mutex_lock(mutex);
  Start(name, [mutex] { pthread_mutex_lock(mutex); });
}

void Cross(std::latch& both, pthread_mutex_t* first, pthread_mutex_t* second) {
  pthread_mutex_lock(first);
  both.arrive_and_wait();
  pthread_mutex_lock(second);
}

void Queue() { plain.lock(); }

int main() {
  pthread_setname_np(pthread_self(), "main");
  plain.lock();
  for (int i = 0; i < 20; ++i) Start("plain", Queue);
  recursive.lock();
  recursive.lock();
  Start("recursive", [] { recursive.lock(); });
  timed.lock();
  Start("timed", [] { (void)timed.try_lock_for(1h); });
  vault.mutex.lock();
  Start("member", [] { vault.mutex.lock(); });
  written.lock();
  Start("reader", [] { written.lock_shared(); });
  Start("writer", [] { written.lock(); });
  bank::read.lock_shared();
  Start("after-reader", [] { bank::read.lock(); });
  flockfile(stderr);
  Start("stream", [] { flockfile(stderr); });
  Hold("checked", &checked, pthread_mutexattr_settype, PTHREAD_MUTEX_ERRORCHECK);
  Hold("adaptive", &adaptive, pthread_mutexattr_settype, PTHREAD_MUTEX_ADAPTIVE_NP);
  Hold("robust", &robust, pthread_mutexattr_setrobust, PTHREAD_MUTEX_ROBUST);
  Hold("inheriting", &inheriting, pthread_mutexattr_setprotocol, PTHREAD_PRIO_INHERIT);
  void* page = mmap(nullptr, 4096, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
  Hold("shared", static_cast<pthread_mutex_t*>(page), pthread_mutexattr_setpshared,
       PTHREAD_PROCESS_SHARED);

  std::thread([] { abandoned.lock(); }).join();
  Start("orphan", [] { abandoned.lock(); });
  for (const auto timeout : {0h, 1h}) {
    Start("condition", [timeout] {
      static std::mutex mutex;
      std::unique_lock lock(mutex);
      while (timeout == 0h) changed.wait(lock);
      changed.wait_for(lock, timeout, [] { return false; });
    });
  }
  sem_init(&tickets, 0, 0);
  Start("semaphore", [] { sem_wait(&tickets); });
  Start("sleeper", [] { sleep(3600); });
  Start("joiner", [] {
    std::thread joined(pause);
    pthread_setname_np(joined.native_handle(), "joined");
    joined.join();
  });
  Start("twice", [] {
    std::mutex own;
    own.lock();
    own.lock();
  });

  std::latch both(2), both_inheriting(2);
  Start("payer", [&] { Cross(both, accounts.native_handle(), ledger.native_handle()); });
  Start("auditor", [&] { Cross(both, ledger.native_handle(), accounts.native_handle()); });
  for (pthread_mutex_t* mutex : {&left, &right})
    Hold(nullptr, mutex, pthread_mutexattr_setprotocol, PTHREAD_PRIO_INHERIT);
  Start("to-right", [&] { Cross(both_inheriting, &left, &right); });
  Start("to-left", [&] { Cross(both_inheriting, &right, &left); });
  both.wait();
  both_inheriting.wait();
  std::puts("ready");
  std::fflush(stdout);
  std::getchar();
  _exit(0);
}
