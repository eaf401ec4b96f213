#include "agent/core/settings.h"

#include <unistd.h>

#include <algorithm>
#include <cctype>
#include <charconv>
#include <climits>
#include <cstdlib>
#include "agent/core/launch.h"
#include "agent/crash/run_notice.h"
#include "agent/spool/server_address.h"

namespace treefall::agent {
namespace {

// Linux refuses an environment variable over 128 KiB.
constexpr size_t kMaxEncodedTagBytes = size_t{96} << 10;

std::string Variable(const std::string& name) {
  const char* value = std::getenv(("TREEFALL_" + name).c_str());
  return value != nullptr ? value : "";
}

std::string_view Trimmed(std::string_view text) {
  constexpr std::string_view kBlank = " \t\r\n";
  text.remove_prefix(std::min(text.find_first_not_of(kBlank), text.size()));
  return text.substr(0, text.find_last_not_of(kBlank) + 1);
}

std::vector<std::string> Split(std::string_view text) {
  std::vector<std::string> parts;
  for (size_t start = 0, end = 0; start < text.size(); start = end + 1) {
    end = std::min(text.find(',', start), text.size());
    const std::string_view part = Trimmed(text.substr(start, end - start));
    if (!part.empty()) parts.emplace_back(part);
  }
  return parts;
}

std::string AbsolutePath(const std::string& path) {
  char folder[PATH_MAX];
  if (path.empty() || path.starts_with('/') || getcwd(folder, sizeof folder) == nullptr)
    return path;
  return path == "." ? folder : folder + ("/" + path.substr(path.starts_with("./") ? 2 : 0));
}

void Parse(const std::string& text, std::string& value) { value = text; }
void Parse(const std::string& text, std::vector<std::string>& value) { value = Split(text); }
void Parse(const std::string& text, bool& value) { value = spool::IsOn(text); }
void Parse(const std::string& text, size_t& value) {
  std::from_chars(text.data(), text.data() + text.size(), value);
}

std::string Format(const std::string& value) { return value; }
std::string Format(size_t value) { return std::to_string(value); }
std::string Format(const std::vector<std::string>& value) {
  std::string text;
  for (const std::string& part : value) text += part + ",";
  return text;
}

void VisitVariables(auto& settings, auto visit) {
  visit("SERVER", settings.delivery.destination.server);
  visit("PROJECT", settings.delivery.destination.project);
  visit("TOKEN", settings.delivery.destination.token);
  visit("TLS", settings.delivery.destination.tls);
  visit("TLS_CA", settings.delivery.destination.tls_ca);
  visit("SPOOL", settings.delivery.spool);
  visit("MAX_SPOOL_BYTES", settings.delivery.max_spool_bytes);
  visit("HOST", settings.origin.host);
  visit("RELEASE", settings.origin.release);
  visit("ENVIRONMENT", settings.origin.environment);
  visit("MAX_EXCEPTIONS", settings.limits.exceptions);
  visit("MAX_FRAMES", settings.limits.frames);
  visit("MAX_MESSAGE_BYTES", settings.limits.message_bytes);
  visit("MAX_LOCAL_BYTES", settings.limits.local_bytes);
  visit("MAX_SOURCE_BYTES", settings.max_source_bytes);
  visit("SECRETS", settings.secret_names);
  visit("NOT_SECRETS", settings.not_secret_names);
  visit("IN_APP", settings.in_app);
  visit("IN_APP_EXCLUDE", settings.in_app_exclude);
  visit("NATIVE_LOCALS", settings.locals);
  visit("NATIVE_CONTEXT", settings.context);
  visit("NATIVE_SOURCE", settings.source);
  visit("NATIVE_COLUMNS", settings.columns);
}

// The byte 1 ends a name or a value. The bytes 0, 1 and 2 are escaped as the byte 2 and a digit.
void AppendEscaped(std::string_view text, std::string& out) {
  for (const char c : text) {
    if (c >= 0 && c <= 2) out += '\2';
    out += c >= 0 && c <= 2 ? static_cast<char>('0' + c) : c;
  }
  out += '\1';
}

}  // namespace

Settings SettingsFromEnvironment(const std::string& programs) {
  Settings settings;
  char host[HOST_NAME_MAX + 1] = {};
  gethostname(host, HOST_NAME_MAX);
  settings.origin.host = host;
  settings.origin.agent = "treefall/" TREEFALL_VERSION;
  settings.delivery.courier = programs + "/treefall-courier";
  VisitVariables(settings, [](const char* name, auto& value) {
    if (const std::string text = Variable(name); !text.empty()) Parse(text, value);
  });
  std::string& token = settings.delivery.destination.token;
  token = std::string(Trimmed(token));
  if (Variable("PROJECT").empty()) UseProjectOfToken(settings);
  MakePathsAbsolute(settings);
  Limits& limits = settings.limits;
  for (size_t* limit : {&limits.message_bytes, &limits.local_bytes}) {
    *limit = std::max<size_t>(*limit, 16);
  }
  limits.frames = std::max<size_t>(limits.frames, 2);
  limits.exceptions = std::max<size_t>(limits.exceptions, 1);
  return settings;
}

void UseProjectOfToken(Settings& settings) {
  spool::Destination& destination = settings.delivery.destination;
  const std::string project = spool::ProjectOfToken(destination.token);
  destination.project = project.empty() ? spool::Destination().project : project;
}

void MakePathsAbsolute(Settings& settings) {
  settings.delivery.destination.tls_ca = AbsolutePath(settings.delivery.destination.tls_ca);
  settings.delivery.spool = AbsolutePath(settings.delivery.spool);
  for (std::string& name : settings.in_app) {
    if (name == "." || name.find('/') != std::string::npos) name = AbsolutePath(name);
  }
  // A name with no slash may be both a package and a folder.
  std::vector<std::string>& excluded = settings.in_app_exclude;
  for (size_t at = excluded.size(); at-- > 0;) {
    std::string path = AbsolutePath(excluded[at]);
    if (std::ranges::count(excluded, path) == 0) excluded.push_back(std::move(path));
  }
}

std::string ValidateSettings(const Settings& settings) {
  const auto& [server, project, token, tls, tls_ca] = settings.delivery.destination;
  if (!std::ranges::all_of(settings.delivery.destination.Servers(), spool::IsServer)) {
    return "the server is '" + server + "'; " + spool::kServerForms;
  }
  const auto is_allowed = [](unsigned char c) {
    return (c < 128 && std::isalnum(c) != 0) || c == '.' || c == '_' || c == '-';
  };
  if (project.empty() || project.size() > 64 || !std::ranges::all_of(project, is_allowed)) {
    return "the project is '" + project + "'; use 1 to 64 letters, digits, '.', '_' or '-'";
  }
  const bool is_printable = std::ranges::all_of(token, [](char c) { return c >= ' ' && c <= '~'; });
  return is_printable ? "" : "the token must be printable ASCII";
}

std::vector<std::string> EnvironmentFor(const Settings& settings) {
  std::vector<std::string> environment = spool::NetworkVariables();
  VisitVariables(settings, [&](const std::string& name, const auto& value) {
    environment.push_back("TREEFALL_" + name + "=" + Format(value));
  });
  for (const char* name : {"HOME", "TMPDIR", "XDG_STATE_HOME", kRunMarkVariable}) {
    if (const char* value = std::getenv(name)) environment.push_back(name + ("=" + Format(value)));
  }
  AddLibraryPath(settings.delivery.courier, environment);
  return environment;
}

std::string InspectorPath(const Settings& settings) {
  return settings.delivery.ProgramPath("treefall-inspector");
}

std::string EncodeTags(const Tags& tags) {
  std::string text;
  for (const auto& [name, value] : tags) {
    const size_t before = text.size();
    AppendEscaped(name, text);
    AppendEscaped(value, text);
    if (text.size() > kMaxEncodedTagBytes) text.resize(before);
  }
  return text;
}

Tags ParseTags(const std::string& text) {
  std::vector<std::string> parts(1);
  for (size_t at = 0; at < text.size(); ++at) {
    if (text[at] == '\1') {
      parts.emplace_back();
    } else {
      parts.back() += text[at] == '\2' ? static_cast<char>(text[++at] - '0') : text[at];
    }
  }
  Tags tags;
  for (size_t at = 0; at + 2 < parts.size(); at += 2) tags.emplace_back(parts[at], parts[at + 1]);
  return tags;
}

}  // namespace treefall::agent
