#include "analysis/grouping/leaf_key.h"

#include <algorithm>
#include <span>
#include <string>
#include <utility>

#include "analysis/grouping/key_inputs.h"
#include "analysis/grouping/stable_names.h"
#include "analysis/grouping/word_lists.h"

namespace treefall {
namespace {

// An IssueKey shows only this many innermost frames of a stack. The hash covers all of them.
constexpr size_t kMaxFramesShown = 64;
// No more wrappers than this are taken off an exception.
constexpr int kMaxWrappers = 16;

struct TypeName {
  std::string_view module;
  std::string_view name;

  bool operator==(const TypeName&) const = default;
};

// Types that CPython has renamed since 3.9.
constexpr std::pair<TypeName, TypeName> kRenamed[] = {
    {{"socket", "timeout"}, {"builtins", "TimeoutError"}},
    {{"asyncio.exceptions", "TimeoutError"}, {"builtins", "TimeoutError"}},
    {{"concurrent.futures._base", "TimeoutError"}, {"builtins", "TimeoutError"}},
    {{"re", "error"}, {"re", "PatternError"}},
};

TypeName TypeOf(const v1::Exception& exception) {
  TypeName type{exception.module(), exception.type()};
  // multiprocessing imports the main script again under this name.
  if (type.module == "__mp_main__") type.module = "__main__";
  for (const auto& [before, now] : kRenamed) {
    if (type == before) return now;
  }
  return type;
}

// The type's name without the number of an anonymous class. A minifier renames classes too.
std::string StableTypeName(std::string_view name, const v1::Frame* site) {
  constexpr size_t kMaxMinifiedTypeBytes = 2;
  if (site == nullptr || site->language() == "python") return std::string(name);
  if (!IsJavaScript(site->language())) return StableModule(site->language(), name);
  return std::string(name.size() <= kMaxMinifiedTypeBytes ? "Error" : name);
}

// The JVM wraps an exception in one of these only to carry it out of a worker or a reflective call.
bool IsCarrier(const v1::Report& report, const v1::Exception& exception) {
  if (!exception.has_stack()) return false;
  if (IsListed(" ExecutionException CompletionException UncheckedExecutionException "
               "InvocationTargetException UndeclaredThrowableException NestedServletException ",
               exception.type())) {
    return true;
  }
  // A ForkJoinTask makes a copy of the worker's exception, by reflection.
  constexpr int kMaxReflectionFrames = 8;
  const auto& frames = report.stacks(static_cast<int>(exception.stack())).frames();
  return std::any_of(
      frames.rbegin(), frames.rbegin() + std::min(frames.size(), kMaxReflectionFrames),
      [](const v1::Frame& frame) { return frame.function() == "getThrowableException"; });
}

}  // namespace

const StackKey& ExceptionKeys::StackOf(const RaisedLeaf& raised) {
  static const auto* const kNoStack = new StackKey;
  if (!raised.stack) return *kNoStack;
  const v1::Exception& exception = report_.exceptions(static_cast<int>(raised.exception));
  // A member that was never raised did not end the stack that it borrows, but version 1 assumed so.
  const bool is_own = exception.has_stack() || options_.is_version_1;
  const v1::Stack& stack = report_.stacks(static_cast<int>(*raised.stack));
  const std::string_view type = is_own ? TypeForStack(exception, stack) : "";
  const auto [known, is_new] = stacks_.try_emplace({*raised.stack, type, exception.stand_in()});
  if (is_new) {
    const bool matters = !type.empty() || exception.stand_in();
    known->second = KeyOfStack(stack, matters ? exception : v1::Exception::default_instance(),
                               options_, sources_);
  }
  return known->second;
}

std::string_view ExceptionKeys::MessageOf(const RaisedLeaf& raised) {
  const v1::Exception* exception = &report_.exceptions(static_cast<int>(raised.exception));
  const StackKey& stack = StackOf(raised);
  const bool is_needed =
      !exception->has_stack() || stack.needs_message ||
      (stack.needs_class_name && exception->message().find('.') != std::string::npos);
  if (options_.is_version_1 || !is_needed) return "";
  // Go's innermost wrapper is the closest to the operation that failed. The others name its
  // callers.
  std::string_view message = exception->message();
  for (int step = 0; step < kMaxWrappers && exception->has_cause(); ++step) {
    if (exception->type() == "*fmt.wrapError" || exception->type() == "*errors.withMessage")
      message = exception->message();
    exception = &report_.exceptions(static_cast<int>(exception->cause()));
  }
  return message;
}

uint64_t ExceptionKeys::Hash(const RaisedLeaf& raised) {
  const StackKey& stack = StackOf(raised);
  TypeName type = TypeOf(report_.exceptions(static_cast<int>(raised.exception)));
  if (options_.as_printed) type = {"", type.name.substr(type.name.rfind('.') + 1)};
  KeyHash hash;
  hash.Add(type.module)
      .Add(StableTypeName(type.name, options_.is_version_1 ? nullptr : stack.site));
  hash.Add(stack.hash);
  if (const std::string_view message = MessageOf(raised); !message.empty()) hash.Add(message);
  return hash.value();
}

void ExceptionKeys::Describe(const RaisedLeaf& raised, v1::IssueKey::Part& part) {
  const StackKey& stack = StackOf(raised);
  const TypeName type = TypeOf(report_.exceptions(static_cast<int>(raised.exception)));
  const bool is_bare = type.module == "builtins" || type.module == "__main__";
  part.set_type(DottedKeyText(is_bare ? "" : type.module, StableTypeName(type.name, stack.site)));
  part.set_whole_stack(stack.whole_stack);
  part.set_message(KeyText(MessageOf(raised)));
  const std::span key_frames(stack.key_frames);
  for (const KeyFrame& key_frame : key_frames.last(std::min(key_frames.size(), kMaxFramesShown)))
    key_frame.Describe(*part.add_statements());
  for (const v1::Frame* helper : stack.helpers) part.add_helpers(KeyText(helper->function()));
}

LeafKeys::LeafKeys(const v1::Report& report, KeyOptions options, KeySources& sources,
                   OutlineDetails& details)
    : report_(report),
      is_version_1_(options.is_version_1),
      details_(details),
      full_(report, options, sources),
      printed_(report, {true, options.without_libraries, options.is_version_1}, sources),
      // All intake formats must choose the same member of a group, so the full hash only breaks
      // ties.
      roots_(
          report,
          [this](const RaisedLeaf& raised) {
            return printed_.Hash(raised) << 16 | full_.Hash(raised) >> 48;
          },
          options.is_version_1) {}

KeyExceptions LeafKeys::ExceptionsOf(RaisedLeaf leaf) {
  // Go's callers wrap an error as it returns, so the innermost stack is the closest to the fault.
  const bool is_go =
      LanguageOf(report_, report_.exceptions(static_cast<int>(leaf.exception))) == "go";
  uint32_t at = leaf.exception;
  for (int step = 0; step < kMaxWrappers && !is_version_1_; ++step) {
    const v1::Exception& wrapper = report_.exceptions(static_cast<int>(at));
    if (!wrapper.has_cause() || (!is_go && !IsCarrier(report_, wrapper))) break;
    at = wrapper.cause();
    const v1::Exception& cause = report_.exceptions(static_cast<int>(at));
    if (cause.has_stack() && full_.HasApplicationFrame({at, cause.stack()}))
      leaf = {at, cause.stack()};
  }
  return {leaf, roots_.Of(leaf.exception)};
}

RaisedLeaf LeafKeys::AtFault(const KeyExceptions& exceptions) {
  const bool is_cause = !is_version_1_ && exceptions.cause &&
                        !full_.HasApplicationFrame(exceptions.leaf) &&
                        full_.HasApplicationFrame(*exceptions.cause);
  return is_cause ? *exceptions.cause : exceptions.leaf;
}

// If a library wrapped the application's exception, the path by which it did so does not matter.
RaisedLeaf LeafKeys::LeafIn(const KeyExceptions& exceptions) {
  return AtFault(exceptions) == exceptions.leaf ? exceptions.leaf
                                                : RaisedLeaf{exceptions.leaf.exception};
}

std::string_view LeafKeys::ServiceIn(const KeyExceptions& exceptions, bool is_subdivided) const {
  const bool has_stack = exceptions.leaf.stack || (exceptions.cause && exceptions.cause->stack);
  return is_version_1_ || has_stack || is_subdivided ? "" : ServiceOf(report_);
}

std::string_view LeafKeys::TransactionIn(const KeyExceptions& exceptions) {
  const StackKey& stack = StackOf(AtFault(exceptions));
  if (is_version_1_ || (!stack.whole_stack && !stack.needs_transaction)) return "";
  if (stack.whole_stack || !TransactionOf(report_).empty()) return TransactionOf(report_);
  const std::string* prefix = details_.Find({0, KeyDetail::Form::kPathPrefix});
  return prefix != nullptr ? std::string_view(*prefix) : "";
}

void LeafKeys::AddTo(KeyHash& hash, const KeyExceptions& exceptions, bool is_subdivided) {
  hash.Add(full_.Hash(LeafIn(exceptions)));
  if (exceptions.cause) hash.Add(full_.Hash(*exceptions.cause));
  if (const auto service = ServiceIn(exceptions, is_subdivided); !service.empty())
    hash.Add("service").Add(service);
  if (const auto transaction = TransactionIn(exceptions); !transaction.empty())
    hash.Add("transaction").Add(transaction);
}

void LeafKeys::AddPrintedTo(KeyHash& hash, const KeyExceptions& exceptions) {
  hash.Add(printed_.Hash(LeafIn(exceptions)))
      .Add(exceptions.cause ? printed_.Hash(*exceptions.cause) : 0);
}

void LeafKeys::Describe(const KeyExceptions& exceptions, bool is_subdivided, v1::IssueKey& key) {
  const auto add = [&](const RaisedLeaf& raised, v1::IssueKey::Part::Role role) {
    v1::IssueKey::Part& part = *key.add_parts();
    part.set_role(role);
    full_.Describe(raised, part);
  };
  add(LeafIn(exceptions), v1::IssueKey::Part::ROLE_LEAF);
  if (exceptions.cause) add(*exceptions.cause, v1::IssueKey::Part::ROLE_CAUSE);
  key.set_service(KeyText(ServiceIn(exceptions, is_subdivided)));
  key.set_transaction(KeyText(TransactionIn(exceptions)));
}

}  // namespace treefall
