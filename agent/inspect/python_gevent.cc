#include "agent/inspect/python_gevent.h"

#include <utility>

#include "agent/inspect/python_tasks.h"

namespace treefall::inspect {
namespace {

constexpr std::pair<std::string_view, std::string_view> kGeventKinds[] = {
    {"gevent._gevent_cevent.Event", "gevent.Event"},
    {"gevent._gevent_cevent.AsyncResult", "gevent.AsyncResult"},
    {"gevent._gevent_c_semaphore.Semaphore", "gevent.Semaphore"},
    {"gevent._gevent_cqueue.SimpleQueue", "gevent.Queue"},
    {"gevent._gevent_cqueue.Queue", "gevent.Queue"},
    {"gevent._gevent_cqueue.Channel", "gevent.Channel"},
    {"gevent._gevent_cgreenlet.Greenlet", "gevent.Greenlet"},
};

// The order of a compiled class's fields changes between releases, so they are told by their types.
std::vector<uint64_t> WordsOfObject(const PythonReader& python, uint64_t object) {
  constexpr uint64_t kTypeField = 8, kFirstField = 16, kInstanceBytes = 32, kMaxBytes = 256;
  const uint64_t size = python.Word(python.Word(object + kTypeField) + kInstanceBytes);
  std::vector<uint64_t> words;
  for (uint64_t at = kFirstField; at < std::min(size, kMaxBytes); at += 8)
    words.push_back(python.Word(object + at));
  return words;
}

// `link` is a greenlet's `switch` method, a Waiter, or a Waiter's `switch`. Otherwise returns 0.
uint64_t GreenletOfLink(const PythonReader& python, uint64_t link) {
  const uint64_t self = python.frames.SelfOf(link), waiter = self != 0 ? self : link;
  if (!python.objects.IsA(waiter, "gevent._gevent_c_waiter.Waiter")) {
    // A method that is written in Python is a callback, for which nobody waits.
    return python.objects.BuiltinType(link) == "method" ? 0 : self;
  }
  for (const uint64_t field : WordsOfObject(python, waiter)) {
    if (python.objects.IsA(field, "greenlet.greenlet") && !python.objects.IsA(field, "Hub"))
      return field;
  }
  return 0;
}

}  // namespace

std::string_view GeventKindOf(PythonObjects& objects, uint64_t object) {
  for (const auto& [type, kind] : kGeventKinds) {
    if (objects.IsA(object, type)) return kind;
  }
  return "";
}

std::vector<uint64_t> GeventWaiters(const PythonReader& python, uint64_t object) {
  PythonObjects& objects = python.objects;
  std::vector<uint64_t> waiters;
  for (const uint64_t field : WordsOfObject(python, object)) {
    // One of a queue's deques has its items, which may be very many.
    const std::vector<uint64_t> first = objects.DequeItems(field, 1);
    const bool has_waiters = !first.empty() && GreenletOfLink(python, first[0]) != 0;
    if (!has_waiters && objects.BuiltinType(field) != "list") continue;
    for (const uint64_t link : has_waiters ? objects.DequeItems(field, kMaxPythonTasks)
                                           : objects.Items(field, kMaxPythonTasks)) {
      waiters.push_back(GreenletOfLink(python, link));
    }
  }
  return waiters;
}

}  // namespace treefall::inspect
