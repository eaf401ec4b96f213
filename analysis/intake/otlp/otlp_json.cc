#include <algorithm>

#include "absl/strings/ascii.h"
#include "absl/strings/escaping.h"
#include "absl/strings/numbers.h"
#include "absl/strings/str_cat.h"
#include "analysis/intake/otlp/otlp.h"

namespace treefall::foreign {
namespace {

using Field = google::protobuf::FieldDescriptor;
using google::protobuf::Message;

// One that cannot be read stays unset: it must not cost the records beside it.
void SetScalar(const Json& value, const Field* field, Message& message) {
  const auto& set = *message.GetReflection();
  std::string text = value.text();
  if (field->name().ends_with("_id")) {
    const bool is_hex = text.size() % 2 == 0 && std::ranges::all_of(text, absl::ascii_isxdigit);
    text = is_hex ? absl::HexStringToBytes(text) : "";
  } else if (field->name() == "bytes_value") {
    absl::Base64Unescape(value.text(), &text);
  }
  double real = 0;
  switch (field->cpp_type()) {
    case Field::CPPTYPE_STRING:
      return set.SetString(&message, field, text);
    case Field::CPPTYPE_BOOL:
      return set.SetBool(&message, field, value.is_true());
    case Field::CPPTYPE_DOUBLE:
      return set.SetDouble(&message, field, absl::SimpleAtod(text, &real) ? real : 0);
    default:
      return set.SetInt64(&message, field, value.Integer().value_or(0));
  }
}

}  // namespace

absl::Status ReadOtlpJson(const Json& json, Message& message) {
  if (!json.is_object()) return absl::InvalidArgumentError(" is no object");
  const auto& reflection = *message.GetReflection();
  absl::Status first;
  for (const Json& value : json.items()) {
    const Field* field = message.GetDescriptor()->FindFieldByCamelcaseName(value.name());
    if (field == nullptr) field = message.GetDescriptor()->FindFieldByName(value.name());
    if (field == nullptr || value.is_null()) continue;
    absl::Status status;
    if (field->is_repeated()) {
      if (value.kind() != Json::Kind::kList) status = absl::InvalidArgumentError(" is no list");
      for (const Json& item : value.items())
        status.Update(ReadOtlpJson(item, *reflection.AddMessage(&message, field)));
    } else if (field->cpp_type() == Field::CPPTYPE_MESSAGE) {
      status = ReadOtlpJson(value, *reflection.MutableMessage(&message, field));
    } else {
      SetScalar(value, field, message);
    }
    // Reading goes on, so that the caller can keep what is good.
    first.Update(status.ok() ? status
                             : absl::InvalidArgumentError(
                                   absl::StrCat(".", field->camelcase_name(), status.message())));
  }
  return first;
}

}  // namespace treefall::foreign
