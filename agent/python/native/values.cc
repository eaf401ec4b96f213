#include "agent/python/native/values.h"

#include <algorithm>
#include <charconv>
#include <cmath>

namespace treefall::python {
namespace {

using agent::Text;

struct StandardType {
  const char* module;
  const char* name;
};

// The `repr` and `str` of these types are short, and call no code that a program defines.
constexpr StandardType kPlainTypes[] = {{"builtins", "complex"},      {"builtins", "range"},
                                        {"datetime", "date"},         {"datetime", "datetime"},
                                        {"datetime", "time"},         {"datetime", "timedelta"},
                                        {"decimal", "Decimal"},       {"pathlib", "PosixPath"},
                                        {"pathlib", "PurePosixPath"}, {"uuid", "UUID"}};
constexpr StandardType kDictTypes[] = {
    {"collections", "Counter"}, {"collections", "OrderedDict"}, {"collections", "defaultdict"}};

// Returns `type.__name__` in a way that no metaclass can override.
std::string NameOf(PyObject* type) {
  static PyObject* const descriptor = [] {
    const Ref members(
        PyObject_GetAttrString(reinterpret_cast<PyObject*>(&PyType_Type), "__dict__"));
    const Ref name(members ? PyMapping_GetItemString(members.get(), "__name__") : nullptr);
    return Ref(name ? PyObject_GetAttrString(name.get(), "__get__") : nullptr).release();
  }();
  constexpr size_t kMaxNameBytes = 128;
  return TextPrefix(Ref(PyObject_CallFunctionObjArgs(descriptor, type, nullptr)).get(),
                    kMaxNameBytes);
}

template <size_t N>
bool IsAmong(const StandardType (&types)[N], PyObject* type, const std::string& name) {
  return std::ranges::any_of(types, [&](const StandardType& standard) {
    return name == standard.name && Imported(standard.module, standard.name).get() == type;
  });
}

// Formatting a time also formats its time zone, whose class the program may have defined.
bool HasCustomTimeZone(PyObject* value, std::string_view type_name) {
  if (!type_name.ends_with("time")) return false;
  static Name tzinfo("tzinfo");
  const Ref zone = Attribute(value, tzinfo);
  if (!zone.HasValue()) return false;
  const PyObject* type = TypeOf(zone.get());
  return type != Imported("datetime", "timezone").get() &&
         type != Imported("zoneinfo", "ZoneInfo").get();
}

Ref EnumMemberName(PyObject* value) {
  static Name module("enum"), base("Enum"), name("_name_");
  if (!IsInstance(value, Imported(module, base).get())) return {};
  return Ref(PyObject_GenericGetAttr(value, name.get()));
}

bool IsConstant(PyObject* value) { return value == Py_None || PyBool_Check(value); }

bool IsCollection(PyObject* value) {
  return PyList_CheckExact(value) || PyTuple_CheckExact(value) || PyAnySet_CheckExact(value);
}

bool NeedsEscape(char c) { return c < ' ' || c > '~' || c == '\'' || c == '\\'; }

}  // namespace

Text ValueWriter::Repr(PyObject* value) {
  return Render(value, rules_.limits.local_bytes, PyObject_Repr);
}

Text ValueWriter::Str(PyObject* value) {
  const bool over_budget = draft_.Bytes() > agent::Draft::kMaxBytesWithDetail;
  constexpr size_t kReducedBytes = 32;
  const size_t max_bytes = over_budget ? kReducedBytes : rules_.limits.message_bytes;
  if (!PyUnicode_Check(value)) {
    return Render(value, std::min(max_bytes, rules_.limits.local_bytes), PyObject_Str);
  }
  const Text text = Str(value, max_bytes + (over_budget ? kReducedBytes : agent::kMaskingMargin));
  if (over_budget && text.incomplete) draft_.Cut(agent::Limit::kReportBytes);
  return text;
}

Text ValueWriter::Str(PyObject* text, size_t max_bytes) {
  const size_t start = draft_.text.size();
  const bool complete = AppendText(text, max_bytes, draft_.text);
  Text written = draft_.Since(start);
  written.incomplete = !complete;
  return written;
}

Text ValueWriter::Secret(PyObject* value, Secrecy secrecy) {
  if (IsConstant(value)) return Repr(value);
  Learn(value, secrecy);
  Text text = draft_.Add(kMasked);
  text.plain = true;
  return text;
}

Text ValueWriter::Render(PyObject* value, size_t max_bytes, PyObject* (*standard_form)(PyObject*)) {
  const size_t start = draft_.text.size();
  stop_ = start + max_bytes + agent::kMaskingMargin;
  incomplete_ = false;
  if (standard_form == PyObject_Repr || IsConstant(value) || PyLong_CheckExact(value) ||
      PyFloat_CheckExact(value) || PyBytes_CheckExact(value) || PyDict_CheckExact(value) ||
      IsCollection(value)) {
    Write(value);
  } else {
    WriteOther(value, standard_form);
  }
  Text text = draft_.Since(start);
  text.incomplete = incomplete_;
  return text;
}

void ValueWriter::Write(PyObject* value) {
  if (PyLong_CheckExact(value)) {
    WriteInteger(value);
  } else if (PyUnicode_CheckExact(value)) {
    WriteString(value);
  } else if (IsConstant(value)) {
    draft_.text += value == Py_None ? "None" : (value == Py_True ? "True" : "False");
  } else if (PyFloat_CheckExact(value)) {
    WriteFloat(value);
  } else if (PyDict_CheckExact(value)) {
    WriteDict(value);
  } else if (PyList_CheckExact(value)) {
    WriteItems(value, "[", "]");
  } else if (PyTuple_CheckExact(value)) {
    WriteItems(value, "(", PyTuple_Size(value) == 1 ? ",)" : ")");
  } else if (PyAnySet_CheckExact(value)) {
    const bool frozen = PyFrozenSet_CheckExact(value);
    if (PySet_Size(value) == 0) {
      draft_.text += frozen ? "frozenset()" : "set()";
    } else {
      WriteItems(value, frozen ? "frozenset({" : "{", frozen ? "})" : "}");
    }
  } else if (PyBytes_CheckExact(value)) {
    WriteBytes(ViewOfBytes(value));
  } else if (PyByteArray_CheckExact(value)) {
    draft_.text += "bytearray(";
    WriteBytes({PyByteArray_AsString(value), static_cast<size_t>(PyByteArray_Size(value))});
    draft_.text += ')';
  } else {
    WriteOther(value, PyObject_Repr);
  }
}

void ValueWriter::WriteInteger(PyObject* value) {
  if (const std::optional<int64_t> small = AsInteger(value)) {
    char digits[24];
    draft_.text.append(digits, std::to_chars(digits, std::end(digits), *small).ptr - digits);
    return;
  }
  // Formatting an int takes quadratic time, and the interpreter refuses very large ones.
  constexpr int64_t kMaxBits = 800;
  const int64_t bits =
      AsInteger(Ref(PyObject_CallMethod(value, "bit_length", nullptr)).get()).value_or(0);
  if (bits <= kMaxBits) return WriteResult(Ref(PyObject_Repr(value)));
  draft_.text += "<int of " + std::to_string(bits) + " bits>";
}

void ValueWriter::WriteFloat(PyObject* value) {
  // In this range, to_chars gives the same digits as `repr` and is much faster.
  const double number = PyFloat_AsDouble(value);
  if (const double size = std::abs(number); size != 0 && !(size >= 1e-4 && size < 1e15)) {
    return WriteResult(Ref(PyObject_Repr(value)));
  }
  char digits[32];
  char* end = std::to_chars(digits, std::end(digits), number, std::chars_format::fixed).ptr;
  if (std::find(digits, end, '.') == end) end = std::copy_n(".0", 2, end);
  draft_.text.append(digits, end - digits);
}

void ValueWriter::WriteString(PyObject* value) {
  const size_t start = draft_.text.size();
  const size_t bytes_left = BytesLeft();
  draft_.text += '\'';
  incomplete_ |= !AppendText(value, bytes_left, draft_.text);
  if (std::none_of(draft_.text.data() + start + 1, draft_.text.data() + draft_.text.size(),
                   NeedsEscape)) {
    draft_.text += '\'';
    return;
  }
  draft_.text.resize(start);
  const Ref head(PyUnicode_Substring(value, 0, static_cast<Py_ssize_t>(bytes_left)));
  if (head) WriteResult(Ref(PyObject_Repr(head.get())));
}

void ValueWriter::WriteBytes(std::string_view bytes) {
  const size_t size = std::min(bytes.size(), BytesLeft());
  incomplete_ |= size < bytes.size();
  const Ref head(PyBytes_FromStringAndSize(bytes.data(), static_cast<Py_ssize_t>(size)));
  if (head) WriteResult(Ref(PyObject_Repr(head.get())));
}

bool ValueWriter::Enter(PyObject* container, std::string_view open, std::string_view close) {
  draft_.text += open;
  if (depth_ == kMaxDepth || std::count(open_.begin(), open_.begin() + depth_, container) > 0) {
    draft_.text.append("...").append(close.substr(close.starts_with(',') ? 1 : 0));
    return false;
  }
  open_[depth_++] = container;
  return true;
}

void ValueWriter::WriteItems(PyObject* container, std::string_view open, std::string_view close) {
  if (!Enter(container, open, close)) return;
  // In a pair, such as an HTTP header, the first item is the name of the second.
  const bool is_pair = !PyAnySet_CheckExact(container) && Py_SIZE(container) == 2;
  const Ref items(PyObject_GetIter(container));
  Ref before;
  while (Ref item = items ? Ref(PyIter_Next(items.get())) : Ref()) {
    if (BytesLeft() == 0) {
      incomplete_ = true;
      break;
    }
    if (before) draft_.text += ", ";
    WriteMember(is_pair ? before.get() : nullptr, item.get());
    before = std::move(item);
  }
  draft_.text += close;
  --depth_;
}

void ValueWriter::WriteDict(PyObject* dict) {
  if (!Enter(dict, "{", "}")) return;
  // Entries that do not fit are still searched for secrets, because a message may quote them.
  constexpr int kMaxEntriesSearched = 128;
  Py_ssize_t position = 0;
  PyObject* borrowed_key = nullptr;
  PyObject* borrowed_value = nullptr;
  for (int count = 0; PyDict_Next(dict, &position, &borrowed_key, &borrowed_value) != 0; ++count) {
    const Ref key = Ref::Borrowed(borrowed_key);
    const Ref value = Ref::Borrowed(borrowed_value);
    if (BytesLeft() == 0) {
      incomplete_ = true;
      if (count >= kMaxEntriesSearched) break;
      if (const Secrecy secrecy = SecrecyOf(key.get())) Learn(value.get(), secrecy);
      continue;
    }
    if (count > 0) draft_.text += ", ";
    Write(key.get());
    draft_.text += ": ";
    WriteMember(key.get(), value.get());
  }
  draft_.text += '}';
  --depth_;
}

void ValueWriter::WriteMember(PyObject* name, PyObject* value) {
  const Secrecy secrecy = name == nullptr || IsConstant(value) ? kNoSecret : SecrecyOf(name);
  if (!secrecy) return Write(value);
  Learn(value, secrecy);
  draft_.text += kMasked;
}

void ValueWriter::WriteOther(PyObject* value, PyObject* (*standard_form)(PyObject*)) {
  if (PyType_Check(value)) {
    draft_.text += "<class '" + NameOf(value) + "'>";
    return;
  }
  PyObject* type = TypeOf(value);
  const std::string name = NameOf(type);
  if (IsAmong(kPlainTypes, type, name) && !HasCustomTimeZone(value, name)) {
    if (const Ref text{standard_form(value)}) return WriteResult(text);
  } else if (PyDict_Check(value) && IsAmong(kDictTypes, type, name)) {
    draft_.text += name + "(";
    WriteDict(value);
    draft_.text += ')';
    return;
  }
  draft_.text.append("<").append(name);
  if (const Ref member = EnumMemberName(value); member && PyUnicode_Check(member.get())) {
    draft_.text += '.';
    WriteResult(member);
  }
  draft_.text += '>';
}

void ValueWriter::WriteResult(const Ref& text) {
  incomplete_ |= !AppendText(text.get(), BytesLeft(), draft_.text);
}

Secrecy ValueWriter::SecrecyOf(PyObject* name) const {
  constexpr size_t kMaxBytes = SecretNames::kMaxNameBytes;
  std::string text(ViewOfBytes(name).substr(0, kMaxBytes + 1));
  const bool is_short = AppendText(name, kMaxBytes, text) && text.size() <= kMaxBytes;
  return is_short && !text.empty() ? rules_.names.Match(text) : kNoSecret;
}

void ValueWriter::Learn(PyObject* secret, Secrecy secrecy, int depth) {
  constexpr size_t kMaxSecretBytes = 8192;
  constexpr int kMaxMembers = 32;
  std::string text(ViewOfBytes(secret).substr(0, kMaxSecretBytes));
  AppendText(secret, kMaxSecretBytes, text);
  // A container of credentials also holds harmless words, such as a user's name.
  if (!text.empty() && ShouldMaskEverywhere(text, depth == 0 ? secrecy : kPossiblySecret)) {
    draft_.secrets.Add(text);
    // The `repr` of another value would contain the secret in its escaped form.
    if (std::ranges::any_of(text, NeedsEscape) && text.size() < kMaxSecretBytes &&
        (PyUnicode_CheckExact(secret) || PyBytes_CheckExact(secret))) {
      const std::string quoted = AsString(Ref(PyObject_Repr(secret)).get());
      const size_t start = quoted.find_first_of("'\"") + 1;
      draft_.secrets.Add(quoted.substr(start, quoted.size() - start - 1));
    }
  } else if (const std::optional<int64_t> number = AsInteger(secret); number >= 100'000) {
    draft_.secrets.Add(std::to_string(*number));
  } else if (depth < 2 && PyDict_Check(secret)) {
    Py_ssize_t position = 0;
    PyObject* value = nullptr;
    for (int count = 0; count < kMaxMembers && PyDict_Next(secret, &position, nullptr, &value) != 0;
         ++count) {
      Learn(Ref::Borrowed(value).get(), secrecy, depth + 1);
    }
  } else if (depth < 2 && IsCollection(secret)) {
    const Ref items(PyObject_GetIter(secret));
    for (int count = 0; items && count < kMaxMembers; ++count) {
      const Ref item(PyIter_Next(items.get()));
      if (!item) break;
      Learn(item.get(), secrecy, depth + 1);
    }
  }
}

}  // namespace treefall::python
