#include "agent/inspect/report_builder.h"

#include <algorithm>
#include <deque>
#include <future>
#include <map>
#include <set>
#include <vector>

#include "absl/functional/function_ref.h"
#include "agent/core/reporter.h"
#include "agent/inspect/host_sources.h"
#include "agent/inspect/python_frames.h"
#include "agent/inspect/unwind.h"
#include "analysis/lines/line_table.h"
#include "analysis/symbols/symbols.h"
#include "common/in_app/in_app.h"

namespace treefall::inspect {
namespace {

struct WovenFrame {
  const MachineFrame* machine = nullptr;
  const PythonFrame* python = nullptr;
};

// For each run, the index of its machine frame; one past the end where it has none.
using Hosts = std::vector<size_t>;

Hosts ByAnchor(const std::vector<MachineFrame>& machine, const std::vector<PythonRun>& runs) {
  Hosts hosts;
  size_t at = 0;
  for (const PythonRun& run : runs) {
    const auto holds = [&](size_t i) {
      return i + 1 < machine.size() && machine[i].sp <= run.anchor &&
             run.anchor < machine[i + 1].sp;
    };
    while (at < machine.size() && !holds(at)) ++at;
    hosts.push_back(at);
  }
  return hosts;
}

Hosts ByName(const std::vector<MachineFrame>& machine, size_t runs,
             absl::FunctionRef<bool(const MachineFrame&)> is_evaluator) {
  Hosts hosts;
  for (size_t at = 0; at < machine.size(); ++at) {
    if (is_evaluator(machine[at])) hosts.push_back(at);
  }
  // The innermost call may not have begun its frame yet, or have ended it.
  if (hosts.size() > runs) hosts.erase(hosts.begin(), hosts.end() - static_cast<ptrdiff_t>(runs));
  hosts.resize(runs, machine.size());
  return hosts;
}

std::vector<WovenFrame> Weave(const std::vector<MachineFrame>& machine,
                              const std::vector<PythonRun>& runs,
                              absl::FunctionRef<bool(const MachineFrame&)> is_evaluator) {
  Hosts hosts = ByAnchor(machine, runs);
  if (!hosts.empty() && hosts.front() == machine.size()) {
    hosts = ByName(machine, runs.size(), is_evaluator);
  }
  std::vector<WovenFrame> woven;
  size_t run = 0;
  for (size_t at = 0; at <= machine.size(); ++at) {
    for (; run < runs.size() && hosts[run] == at; ++run) {
      for (const PythonFrame& frame : runs[run].frames) woven.push_back({.python = &frame});
    }
    if (at < machine.size()) woven.push_back({.machine = &machine[at]});
  }
  std::ranges::reverse(woven);
  return woven;
}

// Of all threads together, so that the report stays within what a daemon takes in one request.
constexpr size_t kFramesInAReport = 40'000;
constexpr size_t kLeastFramesOfAThread = 64;

using Locals = std::vector<std::pair<std::string, std::string>>;

struct NamedFrame {
  v1::Frame frame;
  const Locals* locals = nullptr;
  int first_line = 0;
};

class Builder {
 public:
  Builder(const Findings& findings, Target& target, Modules& modules,
          const agent::Settings& settings, agent::TextRules& rules)
      : findings_(findings),
        target_(target),
        modules_(modules),
        settings_(settings),
        rules_(rules),
        sources_(target.Root(), settings.max_source_bytes, rules) {}

  v1::Report Build() && {
    LoadSymbols();
    AddThreads();
    AddTitle();
    for (const Module& module : modules_.all()) {
      v1::Module& added = *report_.add_modules();
      added.set_path(module.first.path);
      added.set_build_id(module.build_id);
      added.set_bias(module.bias);
    }
    for (const auto& [name, value] : findings_.occasion.tags) {
      const bool is_secret = rules_.names.Match(name) != kNoSecret;
      SetPair(name, is_secret ? kMasked : value, agent::Limit::kMessageBytes, *report_.add_tags());
    }
    for (const std::string& gap : target_.gaps) report_.add_gaps(gap);
    for (const std::string& file : sources_.not_the_code()) {
      report_.add_gaps("the lines in " + file + " are those of generated code, and have no text");
    }
    for (agent::Source* source : sources_.all()) {
      report_.add_sources()->ParseFromString(source->definition().payload);
    }
    for (size_t limit = 0; limit < draft_.cuts.size(); ++limit) {
      if (draft_.cuts[limit] == 0) continue;
      v1::Cut& cut = *report_.add_cuts();
      cut.set_limit(std::string(agent::kLimitNames[limit]));
      cut.set_count(draft_.cuts[limit]);
    }
    Stamp();
    return std::move(report_);
  }

 private:
  // Reading debug files takes most of the time, so each module's has a thread.
  void LoadSymbols() {
    std::map<Module*, std::set<uint64_t>> wanted;
    for (const ReadThread& thread : findings_.threads) {
      for (const MachineFrame& frame : thread.machine) {
        if (Module* module = ModuleOf(frame)) wanted[module].insert(AddressIn(*module, frame));
      }
    }
    for (const auto& [module, addresses] : wanted) modules_.FileOf(*module);
    std::vector<std::future<void>> loads;
    loads.reserve(wanted.size());
    for (const auto& each : wanted) {
      loads.push_back(std::async([this, &each] {
        const Symbols& symbols = modules_.SymbolsOf(*each.first);
        for (const uint64_t address : each.second) symbols.At(address);
      }));
    }
    for (std::future<void>& load : loads) load.get();
  }

  static uint64_t AddressIn(const Module& module, const MachineFrame& frame) {
    return frame.pc - module.bias - (frame.is_return ? 1 : 0);
  }

  Module* ModuleOf(const MachineFrame& frame) {
    return modules_.At(frame.pc - (frame.is_return ? 1 : 0));
  }

  void AddThreads() {
    const size_t share = kFramesInAReport / std::max<size_t>(findings_.threads.size(), 1);
    absl::flat_hash_map<std::string, uint32_t> known_stacks;
    for (const ReadThread& read : findings_.threads) {
      v1::Thread& thread = *report_.add_threads();
      thread.set_id(read.state.id);
      thread.set_name(read.state.name);
      thread.set_crashed(read.state.id != 0 && read.state.id == findings_.occasion.thread);
      thread.set_holds_gil(read.holds_gil);
      const size_t room =
          thread.crashed() ? kFramesInAReport : std::max(share, kLeastFramesOfAThread);
      v1::Stack stack;
      for (NamedFrame& named : FramesOf(read, std::min(room, settings_.limits.frames))) {
        if (named.locals != nullptr && !named.locals->empty()) {
          AddLocals(*named.locals, stack.frames_size(), thread);
        }
        GiveText(*stack.add_frames() = std::move(named.frame), named.first_line);
      }
      if (stack.frames().empty()) continue;
      const auto [known, is_new] =
          known_stacks.try_emplace(stack.SerializeAsString(), report_.stacks_size());
      if (is_new) *report_.add_stacks() = std::move(stack);
      thread.set_stack(known->second);
    }
  }

  // Past `most`, it keeps both ends.
  std::deque<NamedFrame> FramesOf(const ReadThread& thread, size_t most) {
    const std::vector<WovenFrame> woven =
        Weave(thread.machine, thread.python, [&](const MachineFrame& frame) {
          Module* module = ModuleOf(frame);
          return module != nullptr && module->symbols->At(AddressIn(*module, frame))[0].function ==
                                          "_PyEval_EvalFrameDefault";
        });
    std::deque<NamedFrame> frames;
    size_t inner = woven.size();
    for (; inner > 0; --inner) {
      std::vector<NamedFrame> some = Name(woven[inner - 1]);
      const size_t limit = woven.size() > most / 2 && inner > most / 8 ? most / 2 : most;
      if (!frames.empty() && frames.size() + some.size() > limit) break;
      if (some.size() > most) some.resize(most);
      frames.insert(frames.begin(), some.begin(), some.end());
    }
    std::vector<NamedFrame> outer;
    size_t next = 0;
    for (; next < inner; ++next) {
      const std::vector<NamedFrame> some = Name(woven[next]);
      if (frames.size() + outer.size() + some.size() > most) break;
      outer.insert(outer.end(), some.begin(), some.end());
    }
    if (next < inner) {
      frames.front().frame.set_omitted_before(inner - next);
      draft_.Cut(agent::Limit::kFrames, inner - next);
    }
    frames.insert(frames.begin(), outer.begin(), outer.end());
    return frames;
  }

  std::vector<NamedFrame> Name(const WovenFrame& woven) {
    if (woven.python != nullptr)
      return {
          {Place(*woven.python), &woven.python->locals, woven.python->code->lines().first_line()}};
    const Module* module = ModuleOf(*woven.machine);
    v1::Frame frame;
    frame.set_address(woven.machine->pc - (module != nullptr ? module->bias : 0));
    v1::Native& native = *frame.mutable_native();
    native.set_is_return(woven.machine->is_return);
    if (module != nullptr) {
      native.set_binary(module->first.path);
      native.set_build_id(module->build_id);
      native.set_in_app(OwnsBinary(settings_.in_app, native.binary(), module->is_executable));
    }
    std::vector<NamedFrame> frames;
    for (v1::Frame& named : NameNativeFrame(frame, module ? module->symbols.get() : nullptr)) {
      frames.push_back({std::move(named)});
    }
    return frames;
  }

  v1::Frame Place(const PythonFrame& python) {
    const v1::Code& code = *python.code;
    v1::Frame frame;
    frame.set_language("python");
    frame.set_file(code.file());
    frame.set_function(code.function());
    frame.set_qualified_name(code.qualified_name());
    frame.set_module(code.module());
    frame.set_in_app(code.in_app());
    frame.set_offset(python.offset);
    auto table = tables_.find(&code);
    if (table == tables_.end()) {
      table = tables_.emplace(&code, DecodedLineTable::Decode(code.lines())).first;
    }
    const v1::Position at =
        table->second.ok() ? table->second->Locate(python.offset) : v1::Position();
    if (python.offset < 0) frame.set_line(code.lines().first_line());  // It has not begun.
    if (!at.has_line()) return frame;
    frame.set_line(at.line());
    frame.set_end_line(settings_.columns && at.has_end_line() ? at.end_line() : at.line());
    if (settings_.columns && at.has_column()) frame.set_column(at.column());
    if (settings_.columns && at.has_end_column()) frame.set_end_column(at.end_column());
    return frame;
  }

  void GiveText(v1::Frame& frame, int first_line) {
    if (!settings_.source) return;
    if (!frame.has_native())
      return sources_.GiveText(frame, target_.loaded_before_nanos, first_line);
    if (!frame.in_app()) return;
    const auto [built, is_new] = built_.try_emplace(frame.native().binary());
    if (is_new) built->second = sources_.BuiltAt(built->first);
    // A binary that was replaced since is not the one that runs.
    sources_.GiveText(frame, std::min(built->second, target_.loaded_before_nanos));
  }

  void AddLocals(const Locals& variables, int frame, v1::Thread& thread) {
    v1::Locals& locals = *thread.add_locals();
    locals.set_frame(frame);
    for (const auto& [name, value] : variables) {
      SetPair(name, value, agent::Limit::kLocalBytes, *locals.add_variables());
    }
  }

  void SetPair(const std::string& name, std::string_view value, agent::Limit limit,
               v1::Pair& pair) {
    pair.set_name(name);
    pair.set_value(agent::ShownText(value, limit, rules_, draft_));
  }

  void AddTitle() {
    const Occasion& occasion = findings_.occasion;
    const auto& signal = findings_.signal;
    if (signal) *report_.mutable_signal() = signal->signal;
    v1::Exception& title = *report_.add_exceptions();
    title.set_stand_in(true);
    title.set_type(signal ? signal->signal.name() : occasion.type);
    title.set_message(agent::ShownText(signal ? signal->message : occasion.message,
                                       agent::Limit::kMessageBytes, rules_, draft_));
    const auto& threads = report_.threads();
    auto own = std::ranges::find(threads, true, &v1::Thread::crashed);
    if (own == threads.end()) own = std::ranges::find(threads, true, &v1::Thread::has_stack);
    if (own != threads.end() && own->has_stack()) title.set_stack(own->stack());
  }

  void Stamp() {
    const agent::Stamp stamp = agent::NewStamp(target_.pid, spool::Random64());
    report_.set_id(stamp.id.data(), stamp.id.size());
    report_.set_time_unix_nanos(stamp.time_unix_nanos);
    report_.set_pid(target_.pid);
    report_.set_level(findings_.occasion.level);
    report_.set_mechanism(findings_.occasion.mechanism);
    agent::Origin origin = settings_.origin;
    origin.runtime_name = findings_.python_version ? "cpython" : "native";
    origin.runtime_version = findings_.python_version.value_or("");
    report_.mutable_origin()->ParseFromString(agent::EncodeOrigin(origin));
  }

  const Findings& findings_;
  Target& target_;
  Modules& modules_;
  const agent::Settings& settings_;
  agent::TextRules& rules_;
  HostSources sources_;
  agent::Draft draft_;  // Counts the cuts.
  std::map<const v1::Code*, absl::StatusOr<DecodedLineTable>> tables_;
  std::map<std::string, int64_t> built_;
  v1::Report report_;
};

}  // namespace

v1::Report BuildReport(const Findings& findings, Target& target, Modules& modules,
                       const agent::Settings& settings, agent::TextRules& rules) {
  return Builder(findings, target, modules, settings, rules).Build();
}

void SpoolReport(v1::Report report, const agent::Settings& settings) {
  std::deque<agent::Definition> sources;
  std::vector<agent::Definition*> definitions;
  for (const v1::Source& source : report.sources()) {
    sources.push_back({spool::RecordKind::kSource, source.SerializeAsString()});
    definitions.push_back(&sources.back());
  }
  report.clear_sources();
  agent::Outbox outbox;
  outbox.Configure(settings.delivery);
  outbox.Append(definitions, report.SerializeAsString());
  outbox.FlushAtExit();
}

}  // namespace treefall::inspect
