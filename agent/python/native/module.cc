// The extension module treefall._native. _native.pyi documents each function.
#include "agent/python/native/python.h"

#include <fcntl.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <csignal>
#include <exception>

#include "agent/core/launch.h"
#include "agent/core/watchdog.h"
#include "agent/crash/arm.h"
#include "agent/crash/redirect.h"
#include "agent/crash/run_notice.h"
#include "agent/python/native/capturer.h"
#include "agent/python/native/code_cache.h"
#include "agent/python/native/exception_table.h"
#include "agent/python/native/interruptions.h"
#include "agent/python/native/memory_reserve.h"
#include "agent/python/native/observed.h"
#include "agent/python/native/trail.h"
#include "agent/spool/outage.h"
#include "common/in_app/in_app.h"
#include "common/in_app/in_app_v1.h"

namespace treefall::python {
namespace {

// This is never destroyed, because a report or a heartbeat can come during shutdown.
struct State {
  agent::Reporter reporter;
  std::shared_ptr<Capturer> capturer;
  ExceptionTable exception_table;
  agent::Watchdog watchdog;
  PythonProcess process;  // Only the facts that never change.
  std::vector<std::string> in_app;
  std::optional<InAppRule> in_app_rule;
  int64_t interpreter = 0;  // The id of the interpreter that owns the objects of `capturer`.
};
State* g_state = nullptr;

// Limits nested captures. The program's `__str__`, or a finalizer, may capture while a capture is
// running. One level of nesting is allowed, unless it is for the same exception.
class ScopedCapture {
 public:
  explicit ScopedCapture(PyObject* error)
      : admitted_(depth == 0 || (depth == 1 && error != outer)) {
    if (depth++ == 0) outer = error;
  }
  ScopedCapture(const ScopedCapture&) = delete;
  ScopedCapture& operator=(const ScopedCapture&) = delete;
  ~ScopedCapture() { --depth; }

  bool admitted() const { return admitted_; }

 private:
  static inline thread_local int depth = 0;
  static inline thread_local const PyObject* outer = nullptr;
  const bool admitted_;
};

// These functions read the dict that `configure` receives. Python has already validated it.
Ref Object(PyObject* dict, const char* key) {
  return Ref::Borrowed(PyDict_GetItemString(dict, key));
}

std::string String(PyObject* dict, const char* key) { return AsString(Object(dict, key).get()); }

size_t Number(PyObject* dict, const char* key) {
  return AsInteger(Object(dict, key).get()).value_or(0);
}

std::vector<std::string> Strings(PyObject* dict, const char* key) {
  const Ref list = Object(dict, key);
  std::vector<std::string> strings(PyList_Size(list.get()));
  for (Py_ssize_t at = 0; at < std::ssize(strings); ++at) {
    strings[at] = AsString(PyList_GetItem(list.get(), at));
  }
  return strings;
}

agent::Settings SettingsFrom(PyObject* dict) {
  agent::Settings settings{
      .delivery = {.destination = {String(dict, "server"), String(dict, "project"),
                                   String(dict, "token"), Number(dict, "tls") != 0,
                                   String(dict, "tls_ca")},
                   .spool = String(dict, "spool"),
                   .courier = String(dict, "courier"),
                   .max_spool_bytes = Number(dict, "max_spool_bytes")},
      .origin = {.host = String(dict, "host"),
                 .release = String(dict, "release"),
                 .environment = String(dict, "environment"),
                 .runtime_name = "cpython",
                 .runtime_version = String(dict, "runtime_version"),
                 .agent = "treefall-python/" TREEFALL_VERSION},
      .limits = {.exceptions = Number(dict, "max_exceptions"),
                 .frames = Number(dict, "max_frames"),
                 .message_bytes = Number(dict, "max_message_bytes"),
                 .local_bytes = Number(dict, "max_local_bytes"),
                 .object_bytes = Number(dict, "max_object_bytes")}};
  if (settings.delivery.destination.project.empty()) agent::UseProjectOfToken(settings);
  settings.secret_names = Strings(dict, "secrets");
  settings.not_secret_names = Strings(dict, "not_secrets");
  settings.in_app = Strings(dict, "in_app");
  settings.in_app_exclude = Strings(dict, "in_app_exclude");
  // `before_send` cannot be called for a crash, and its purpose may be to keep data out.
  settings.context = !Object(dict, "before_send").HasValue();
  settings.locals = Number(dict, "locals") != 0 && settings.context;
  settings.source = Number(dict, "source") != 0;
  settings.columns = Number(dict, "columns") != 0;
  settings.max_source_bytes = Number(dict, "max_source_bytes");
  return settings;
}

CodeOptions CodeOptionsFrom(PyObject* dict) {
  return {.minor = static_cast<int>(Number(dict, "minor")),
          .columns = Number(dict, "columns") != 0,
          .describe = Object(dict, "describe"),
          .globals_of = Object(dict, "globals_of"),
          .clear_caches = Object(dict, "clear_caches")};
}

GraphOptions GraphOptionsFrom(PyObject* dict) {
  return {.minor = static_cast<int>(Number(dict, "minor")),
          .getattr = Object(dict, "getattr"),
          .sequence = Object(dict, "sequence"),
          .suggest = Object(dict, "suggest"),
          .synthetic_frames = Object(dict, "synthetic_frames"),
          .message_type = Object(dict, "message_type")};
}

int64_t InterpreterId() { return PyInterpreterState_GetID(PyInterpreterState_Get()); }

PyObject* IsMainInterpreter(PyObject* /*unused*/) {
  return PyBool_FromLong(InterpreterId() == 0 ? 1 : 0);
}

void WaitForDelivery() try {
  const ScopedReleaseReserve room;
  g_state->reporter.outbox().FlushAtExit();
} catch (const std::bad_alloc&) {
  return;  // The reports stay in the spool.
}

PyObject* Configure(PyObject* settings) {
  const agent::Settings agent_settings = SettingsFrom(settings);
  g_state->reporter.Configure(agent_settings);
  g_state->watchdog.Configure(agent_settings, Object(settings, "signals").get() == Py_True,
                              PyFloat_AsDouble(Object(settings, "hang_after").get()));
  g_state->in_app = agent_settings.in_app;
  g_state->in_app_rule.emplace(agent_settings.in_app, agent_settings.in_app_exclude);
  g_state->process = {.standard_library = Strings(settings, "standard_library"),
                      .agent_folder = String(settings, "agent_folder")};
  const auto before = std::exchange(
      g_state->capturer,
      std::make_shared<Capturer>(g_state->reporter, g_state->exception_table,
                                 CodeOptionsFrom(settings), GraphOptionsFrom(settings)));
  if (std::exchange(g_state->interpreter, InterpreterId()) != InterpreterId()) {
    // Another interpreter's objects are never freed, because that interpreter may be gone.
    static auto& retired = *new std::vector<std::shared_ptr<Capturer>>;
    retired.push_back(before);
  }
  if (!before) Py_AtExit(WaitForDelivery);
  return None();
}

PyObject* CaptureException(PyObject* arguments) {
  Capture capture{};
  if (PyArg_UnpackTuple(arguments, "capture", 12, 12, &capture.error, &capture.traceback,
                        &capture.message, &capture.enclosing, &capture.mechanism, &capture.level,
                        &capture.tags, &capture.details, &capture.fingerprint, &capture.breadcrumbs,
                        &capture.locals, &capture.trail_off) == 0) {
    return nullptr;
  }
  const ScopedReleaseReserve room(IsInstance(capture.error, PyExc_MemoryError));
  const ScopedCapture scope(capture.error);
  // The pointer is copied, because another thread may call `init` meanwhile.
  const std::shared_ptr<Capturer> capturer = g_state->capturer;
  if (!capturer || !scope.admitted() || !PyExceptionInstance_Check(capture.error)) return None();
  const std::optional<agent::ReportId> id = capturer->Run(capture);
  if (RaiseDeferredError()) return nullptr;
  if (!id) return None();
  const std::string digits = agent::ReportIdToHex(*id);
  return PyUnicode_FromStringAndSize(digits.data(), std::ssize(digits));
}

PyObject* WasReported(PyObject* error) {
  const ExceptionTable::Facts* facts = g_state->exception_table.Find(error);
  return PyBool_FromLong(facts != nullptr && facts->reported ? 1 : 0);
}

PyObject* MarkReported(PyObject* error) {
  ExceptionTable::Facts* facts =
      PyExceptionInstance_Check(error) ? g_state->exception_table.FindOrAdd(error) : nullptr;
  if (facts != nullptr) facts->reported = true;
  return None();
}

PyObject* IsInterruption(PyObject* error) {
  const bool is_ctrl_c = PyErr_GivenExceptionMatches(error, PyExc_KeyboardInterrupt) != 0;
  return PyBool_FromLong(is_ctrl_c || IsFromSignalHandler(error) ? 1 : 0);
}

PyObject* NoteLeaving(PyObject* arguments) {
  PyObject *error = nullptr, *scope = nullptr, *name = nullptr;
  int kind = 0;
  if (PyArg_ParseTuple(arguments, "OOiO", &error, &scope, &kind, &name) == 0) return nullptr;
  if (!PyExceptionInstance_Check(error)) return None();
  const Ref traceback = Ref(PyException_GetTraceback(error));
  constexpr size_t kMaxNameBytes = 256;
  ExceptionTable::Crossing crossing{traceback.get(), kind, TextPrefix(name, kMaxNameBytes)};
  ExceptionTable::Facts* facts = g_state->exception_table.FindOrAdd(error);
  if (facts == nullptr) return None();
  if (!facts->scope.HasValue()) facts->scope = Ref::Borrowed(scope);
  // One exception object may be raised any number of times.
  constexpr size_t kMaxCrossings = 64;
  if (kind != 0 && traceback && facts->crossings.size() < kMaxCrossings) {
    facts->crossings.push_back(std::move(crossing));
  }
  return None();
}

PyObject* ScopeOf(PyObject* error) {
  const ExceptionTable::Facts* facts = g_state->exception_table.Find(error);
  return facts != nullptr && facts->scope ? Ref::Borrowed(facts->scope.get()).release() : None();
}

PyObject* SerialOf(PyObject* error) {
  const ExceptionTable::Facts* facts = g_state->exception_table.FindOrAdd(error);
  return facts != nullptr ? PyLong_FromUnsignedLongLong(facts->serial) : None();
}

PyObject* Flush(PyObject* seconds) {
  using Flush = agent::Outbox::Flush;
  const double millis = std::min(PyFloat_AsDouble(seconds) * 1000, 1e15);
  const int64_t deadline = spool::CoarseMillis() + static_cast<int64_t>(millis);
  Flush flush(g_state->reporter.outbox());
  while (true) {
    const Flush::State state = flush.Check();
    const int64_t left = deadline - spool::CoarseMillis();
    if (state == Flush::State::kStored) return PyBool_FromLong(1);
    if (state == Flush::State::kLost || left <= 0) return PyBool_FromLong(0);
    PyThreadState* thread = PyEval_SaveThread();
    flush.Sleep(left);
    PyEval_RestoreThread(thread);
    if (PyErr_CheckSignals() != 0) return nullptr;
  }
}

PyObject* FlushAtExit(PyObject* /*unused*/) {
  WaitForDelivery();
  return None();
}

PyObject* KeepReserve(PyObject* /*unused*/) {
  KeepMemoryReserve();
  return None();
}

PyObject* Exiting(PyObject* /*unused*/) {
  g_state->watchdog.StopWatching();
  BeginExit();
  return None();
}

PyObject* LocationOfFile(PyObject* arguments) {
  PyObject *path = nullptr, *module_file = nullptr;
  if (PyArg_ParseTuple(arguments, "U|U", &path, &module_file) == 0) return nullptr;
  return PyLong_FromLong(
      static_cast<int>(LocationOf({AsString(path), "", AsString(module_file)}, g_state->process)));
}

// Runs none of the program's code, which any attribute access to a lazy module would do.
std::string GlobalText(std::string_view module, std::string_view name) {
  static Name modules_name("modules");
  const Ref modules = Item(SysDict(), modules_name);
  if (!modules || !PyDict_Check(modules.get())) return "";
  const Ref found = Object(modules.get(), std::string(module).c_str());
  if (!found || !PyModule_Check(found.get())) return "";
  const Ref value = Object(PyModule_GetDict(found.get()), std::string(name).c_str());
  return value && PyUnicode_Check(value.get()) ? AsString(value.get()) : "";
}

PyObject* SetProcess(PyObject* facts) {
  PythonProcess process = g_state->process;
  process.search_path = Strings(facts, "search_path");
  process.argv = Strings(facts, "argv");
  process.command_line = Strings(facts, "command_line");
  process.working_folder = String(facts, "working_folder");
  for (char** entry = environ; entry != nullptr && *entry != nullptr; ++entry) {
    process.environment.emplace_back(*entry);
  }
  process.global = GlobalText;
  if (auto& rule = g_state->in_app_rule) rule->SetProcess(std::move(process));
  return None();
}

PyObject* IsFileInApp(PyObject* arguments) {
  PyObject *path = nullptr, *module = nullptr, *file = nullptr, *function = nullptr,
           *qualified = nullptr, *caller = nullptr;
  int is_nested = 0;
  if (PyArg_ParseTuple(arguments, "UUUUUpO", &path, &module, &file, &function, &qualified,
                       &is_nested, &caller) == 0) {
    return nullptr;
  }
  auto& rule = g_state->in_app_rule;
  const bool in_app =
      rule && rule->IsInApp({AsString(path), AsString(module), AsString(file), AsString(function),
                             AsString(qualified), is_nested != 0,
                             caller == Py_None ? std::nullopt : std::optional(caller == Py_True)});
  return PyBool_FromLong(in_app ? 1 : 0);
}

PyObject* IsFileInAppV1(PyObject* arguments) {
  PyObject *path = nullptr, *module = nullptr, *file = nullptr, *main = nullptr, *script = nullptr;
  if (PyArg_ParseTuple(arguments, "UUUUU", &path, &module, &file, &main, &script) == 0) {
    return nullptr;
  }
  const PythonProcess& process = g_state->process;
  const bool in_app = IsInAppV1(
      g_state->in_app, {AsString(path), AsString(module), AsString(file), process.standard_library,
                        process.agent_folder, AsString(main), AsString(script)});
  return PyBool_FromLong(in_app ? 1 : 0);
}

PyObject* MakeSource(PyObject* arguments) {
  PyObject *text = nullptr, *ends = nullptr;
  int kind = 0;
  if (PyArg_ParseTuple(arguments, "SO!i", &text, &PyList_Type, &ends, &kind) == 0) {
    return nullptr;
  }
  std::vector<uint32_t> line_ends(PyList_Size(ends));
  for (Py_ssize_t at = 0; at < std::ssize(line_ends); ++at) {
    line_ends[at] = AsInteger(PyList_GetItem(ends, at)).value_or(0);
  }
  agent::TextRules& rules = g_state->reporter.rules();
  return WrapSource(std::make_shared<agent::Source>(AsString(text), std::move(line_ends),
                                                    static_cast<agent::Source::Kind>(kind),
                                                    rules.names, rules.known));
}

PyObject* ShareSecrets(PyObject* list) {
  std::vector<std::shared_ptr<agent::Source>> sources;
  SecretValues secrets;
  for (Py_ssize_t at = 0; PyList_Check(list) && at < PyList_Size(list); ++at) {
    if (std::shared_ptr<agent::Source> source = UnwrapSource(PyList_GetItem(list, at))) {
      for (const std::string& secret : source->masked()) secrets.Add(secret);
      sources.push_back(std::move(source));
    }
  }
  for (const std::shared_ptr<agent::Source>& source : sources) source->Mask(secrets);
  return None();
}

PyObject* Invalidate(PyObject* file) {
  if (const std::shared_ptr<Capturer> capturer = g_state->capturer) {
    capturer->codes().Invalidate(AsString(file));
  }
  return None();
}

PyObject* ReadFile(PyObject* arguments) {
  const char* path = nullptr;
  Py_ssize_t max_bytes = 0;
  if (PyArg_ParseTuple(arguments, "yn", &path, &max_bytes) == 0) return nullptr;
  std::string data(max_bytes, '\0');
  size_t size = 0;
  errno = agent::RetryWithFreeDescriptors([&] {
    const spool::ScopedFd file(open(path, O_RDONLY | O_CLOEXEC | O_NONBLOCK));
    ssize_t got = file ? 1 : -1;
    for (size = 0; got > 0 && size < data.size(); size += std::max<ssize_t>(got, 0)) {
      got = read(file.get(), &data[size], data.size() - size);
    }
    return got < 0 ? errno : 0;
  });
  if (errno != 0) return PyErr_SetFromErrno(PyExc_OSError);
  return PyBytes_FromStringAndSize(data.data(), static_cast<Py_ssize_t>(size));
}

PyObject* Variables(PyObject* frame) {
  static Name f_code("f_code");
  const std::shared_ptr<Capturer> capturer = g_state->capturer;
  const Ref code = Attribute(frame, f_code);
  Ref dict(PyDict_New());
  if (!capturer || !code || !dict) return PyErr_NoMemory();
  std::vector<Variable> variables;
  const VariableReader& reader = capturer->variables();
  reader.Read(frame, code.get(), reader.SlotsOf(code.get()), SIZE_MAX, variables);
  for (const Variable& variable : variables) {
    if (PyDict_SetItem(dict.get(), variable.name.get(), variable.value.get()) != 0) return nullptr;
  }
  return dict.release();
}

PyObject* TextOf(PyObject* value) {
  if (PyUnicode_CheckExact(value)) return Ref::Borrowed(value).release();
  agent::Draft draft;
  const std::string_view text =
      draft.View(ValueWriter(draft, g_state->reporter.rules()).Str(value));
  PyObject* exact = PyUnicode_DecodeUTF8(text.data(), std::ssize(text), "surrogatepass");
  if (exact != nullptr) return exact;
  PyErr_Clear();  // The text was truncated inside a character.
  return PyUnicode_DecodeUTF8(text.data(), std::ssize(text), "ignore");
}

PyObject* InstallSignalStacks(PyObject* /*unused*/) {
  static agent::Redirection threads("pthread_create",
                                    reinterpret_cast<void*>(agent::CreateThreadWithSignalStack));
  threads.Apply();
  return None();
}

PyObject* Heartbeat(PyObject* /*unused*/) {
  g_state->watchdog.Beat();
  return None();
}

PyObject* ExpectLostWorkers(PyObject* /*unused*/) {
  agent::SendRunNotice({agent::RunNotice::kWillClaim, getpid()});
  return None();
}

PyObject* ClaimLostWorker(PyObject* pid) {
  const auto child = static_cast<pid_t>(PyLong_AsLong(pid));
  if (child == -1 && PyErr_Occurred() != nullptr) return nullptr;
  agent::SendRunNotice({agent::RunNotice::kClaim, child, SIGKILL, getpid()});
  return None();
}

PyObject* SetProcessTags(PyObject* tags) {
  agent::Tags pairs;
  PyObject *name = nullptr, *value = nullptr;
  for (Py_ssize_t at = 0; PyDict_Next(tags, &at, &name, &value) != 0;) {
    pairs.emplace_back(AsString(name), AsString(value));
  }
  g_state->watchdog.SetTags(pairs);
  return None();
}

PyObject* SetFailureHandlerOf(PyObject* handler) {
  SetFailureHandler(handler);
  return None();
}

PyObject* Warn(PyObject* message) {
  spool::Warn(AsString(message));
  return None();
}

// Only std::exception is caught, because the forced unwinding that stops a daemon thread must pass
// through.
template <PyObject* (*Function)(PyObject*)>
PyObject* Guarded(PyObject* /*module*/, PyObject* argument) try {
  return Function(argument);
} catch (const std::exception&) {
  return PyErr_NoMemory();
}

PyMethodDef g_methods[] = {
    {"begin_exit", Guarded<Exiting>, METH_NOARGS, nullptr},
    {"capture", Guarded<CaptureException>, METH_VARARGS, nullptr},
    {"claim_lost_worker", Guarded<ClaimLostWorker>, METH_O, nullptr},
    {"configure", Guarded<Configure>, METH_O, nullptr},
    {"configure_trail", Guarded<ConfigureTrail>, METH_VARARGS, nullptr},
    {"expect_lost_workers", Guarded<ExpectLostWorkers>, METH_NOARGS, nullptr},
    {"flush", Guarded<Flush>, METH_O, nullptr},
    {"flush_at_exit", Guarded<FlushAtExit>, METH_NOARGS, nullptr},
    {"heartbeat", Guarded<Heartbeat>, METH_NOARGS, nullptr},
    {"install_signal_stacks", Guarded<InstallSignalStacks>, METH_NOARGS, nullptr},
    {"invalidate", Guarded<Invalidate>, METH_O, nullptr},
    {"is_in_app", Guarded<IsFileInApp>, METH_VARARGS, nullptr},
    {"is_in_app_v1", Guarded<IsFileInAppV1>, METH_VARARGS, nullptr},
    {"is_interruption", Guarded<IsInterruption>, METH_O, nullptr},
    {"is_main_interpreter", Guarded<IsMainInterpreter>, METH_NOARGS, nullptr},
    {"keep_memory_reserve", Guarded<KeepReserve>, METH_NOARGS, nullptr},
    {"location_of", Guarded<LocationOfFile>, METH_VARARGS, nullptr},
    {"make_source", Guarded<MakeSource>, METH_VARARGS, nullptr},
    {"mark_reported", Guarded<MarkReported>, METH_O, nullptr},
    {"monitoring_callbacks", Guarded<MonitoringCallbacks>, METH_O, nullptr},
    {"note_gap", Guarded<NoteGap>, METH_NOARGS, nullptr},
    {"note_leaving", Guarded<NoteLeaving>, METH_VARARGS, nullptr},
    {"observed", Guarded<Observed>, METH_VARARGS, nullptr},
    {"read_file", Guarded<ReadFile>, METH_VARARGS, nullptr},
    {"scope_of", Guarded<ScopeOf>, METH_O, nullptr},
    {"serial_of", Guarded<SerialOf>, METH_O, nullptr},
    {"set_process", Guarded<SetProcess>, METH_O, nullptr},
    {"set_process_tags", Guarded<SetProcessTags>, METH_O, nullptr},
    {"share_secrets", Guarded<ShareSecrets>, METH_O, nullptr},
    {"text_of", Guarded<TextOf>, METH_O, nullptr},
    {"trace_other_threads", Guarded<TraceOtherThreads>, METH_NOARGS, nullptr},
    {"trace_this_thread", Guarded<TraceThisThread>, METH_NOARGS, nullptr},
    {"variables", Guarded<Variables>, METH_O, nullptr},
    {"set_failure_handler", Guarded<SetFailureHandlerOf>, METH_O, nullptr},
    {"warn", Guarded<Warn>, METH_O, nullptr},
    {"was_reported", Guarded<WasReported>, METH_O, nullptr},
    {"watch", Guarded<Watch>, METH_VARARGS, nullptr},
    {}};

PyModuleDef g_module{PyModuleDef_HEAD_INIT, "treefall._native", nullptr, -1, g_methods};

}  // namespace
}  // namespace treefall::python

// NOLINTNEXTLINE(bugprone-reserved-identifier): CPython chooses the name.
PyMODINIT_FUNC PyInit__native() {
  using namespace treefall::python;
  if (g_state == nullptr) g_state = new (std::nothrow) State;
  if (g_state == nullptr || SysDict() == nullptr) return PyErr_NoMemory();
  return PyModule_Create(&g_module);
}
