#include "agent/python/native/capturer.h"

#include <pthread.h>
#include <unistd.h>

#include "agent/python/native/stacks.h"
#include "agent/python/native/trail.h"
#include "agent/python/native/values.h"

namespace treefall::python {
namespace {

using agent::Draft;

constexpr size_t kMaxPairs = 1000;
constexpr size_t kMaxTagBytes = 1024;

// Avoids `threading.current_thread()`, which would create a Thread object for a thread that has
// none, and never free it.
agent::Text ThreadName(ValueWriter& values, Draft& draft) {
  static Name threading("threading"), active("_active"), name("_name");
  const Ref threads = Imported(threading, active);
  if (!threads || !PyDict_Check(threads.get())) {
    thread_local const bool is_main = gettid() == getpid();
    return draft.Add(is_main ? "MainThread" : "");
  }
  const Ref id(PyLong_FromUnsignedLong(pthread_self()));
  const Ref thread = Ref::Borrowed(id ? PyDict_GetItem(threads.get(), id.get()) : nullptr);
  if (!thread) return {};
  return values.Str(Ref(PyObject_GenericGetAttr(thread.get(), name.get())).get(), kMaxTagBytes);
}

// Copies a list into a tuple, which no other thread can change. Returns null for an empty list.
Ref Snapshot(PyObject* list) {
  return PyList_Check(list) && PyList_Size(list) > 0 ? Ref(PyList_AsTuple(list)) : Ref();
}

std::vector<TrailStep> TrailOf(const Capture& capture) {
  Trail& trail = Trail::Get();
  if (trail.length() == 0 || capture.trail_off != Py_None) return {};
  const bool was_raised =
      capture.traceback != Py_None || Ref(PyException_GetTraceback(capture.error));
  return trail.StepsTo(was_raised ? capture.error : nullptr);
}

}  // namespace

Capturer::Capturer(agent::Reporter& reporter, ExceptionTable& exception_table,
                   CodeOptions code_options, GraphOptions graph_options)
    : reporter_(reporter),
      exception_table_(exception_table),
      graph_options_(std::move(graph_options)),
      variables_(graph_options_.minor),
      codes_(std::move(code_options), variables_, reporter.rules()) {
  ClearTypeCache();
}

std::optional<agent::ReportId> Capturer::Run(const Capture& capture) {
  const std::vector<TrailStep> trail = TrailOf(capture);
  std::unique_ptr<Draft> draft =
      reusable_draft_ ? std::move(reusable_draft_) : std::make_unique<Draft>();
  const agent::TextRules& rules = reporter_.rules();
  StackWriter stacks(*draft, rules, codes_, capture.locals == Py_True ? &variables_ : nullptr);
  GraphWriter graph(*draft, rules, graph_options_, stacks, exception_table_);
  graph.Write(capture.error, capture.traceback, capture.message);
  graph.WriteEnclosing(capture.enclosing);
  stacks.WriteTrail(trail);
  WriteContext(capture, *draft);

  const auto [is_recorded, id] = reporter_.Submit(*draft);
  if (is_recorded) graph.MarkReported();
  draft->Reset();
  reusable_draft_ = std::move(draft);
  return id;
}

void Capturer::WriteContext(const Capture& capture, Draft& draft) {
  ValueWriter values(draft, reporter_.rules());
  draft.mechanism = values.Str(capture.mechanism, kMaxTagBytes);
  if (capture.trail_off != Py_None) draft.trail_off = values.Str(capture.trail_off, kMaxTagBytes);
  draft.level = static_cast<int32_t>(AsInteger(capture.level).value_or(0));
  draft.thread_name = ThreadName(values, draft);
  draft.tags = WritePairs(capture.tags, values, draft);
  draft.details = WritePairs(capture.details, values, draft);
  if (const Ref parts = Snapshot(capture.fingerprint)) {
    for (Py_ssize_t at = 0; at < std::min<Py_ssize_t>(PyTuple_Size(parts.get()), kMaxPairs); ++at) {
      draft.fingerprint.push_back(values.Str(PyTuple_GetItem(parts.get(), at)));
    }
  }
  WriteBreadcrumbs(capture.breadcrumbs, values, draft);
}

agent::Slice Capturer::WritePairs(PyObject* dict, ValueWriter& values, Draft& draft) const {
  const uint32_t start = draft.pairs.size();
  Py_ssize_t position = 0;
  PyObject* borrowed_key = nullptr;
  PyObject* borrowed_value = nullptr;
  while (PyDict_Check(dict) && PyDict_Next(dict, &position, &borrowed_key, &borrowed_value) != 0) {
    if (draft.pairs.size() - start == kMaxPairs || draft.Bytes() > Draft::kMaxTotalBytes) {
      draft.Cut(agent::Limit::kReportBytes);
      continue;
    }
    const Ref key = Ref::Borrowed(borrowed_key);
    const Ref value = Ref::Borrowed(borrowed_value);
    const agent::Text name = values.Str(key.get());
    const Secrecy secrecy = reporter_.rules().names.Match(draft.View(name));
    draft.pairs.push_back(
        {name, secrecy ? values.Secret(value.get(), secrecy) : values.Str(value.get())});
  }
  return {start, static_cast<uint32_t>(draft.pairs.size() - start)};
}

void Capturer::WriteBreadcrumbs(PyObject* list, ValueWriter& values, Draft& draft) const {
  const Ref crumbs = Snapshot(list);
  for (Py_ssize_t at = 0; crumbs && at < PyTuple_Size(crumbs.get()); ++at) {
    PyObject* crumb = PyTuple_GetItem(crumbs.get(), at);
    if (!PyTuple_Check(crumb) || PyTuple_Size(crumb) != 5) continue;
    draft.breadcrumbs.push_back(
        {.time_unix_nanos = AsInteger(PyTuple_GetItem(crumb, 0)).value_or(0),
         .message = values.Str(PyTuple_GetItem(crumb, 1)),
         .category = values.Str(PyTuple_GetItem(crumb, 2)),
         .level = static_cast<int32_t>(AsInteger(PyTuple_GetItem(crumb, 3)).value_or(0)),
         .data = WritePairs(PyTuple_GetItem(crumb, 4), values, draft)});
  }
}

}  // namespace treefall::python
