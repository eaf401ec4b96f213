#include "ui-cli/command_line/settings.h"

#include "absl/strings/ascii.h"
#include "absl/strings/str_replace.h"
#include "agent/spool/server_address.h"
#include "agent/spool/system.h"

namespace treefall::cli {

std::string Settings::Server() const {
  const std::string named = server.value_or(Variable("TREEFALL_SERVER"));
  return named.empty() ? "127.0.0.1:7411" : named;
}

std::string Settings::Token() const {
  // A token that was read from a file often ends in a newline.
  return std::string(absl::StripAsciiWhitespace(token.value_or(Variable("TREEFALL_TOKEN"))));
}

std::string Settings::Project() const {
  const std::string named = project.value_or(Variable("TREEFALL_PROJECT"));
  return named.empty() ? spool::ProjectOfToken(Token()) : named;
}

spool::Destination Settings::Destination() const {
  return {Server(), Project(), Token(), tls || spool::IsOn(Variable("TREEFALL_TLS")),
          tls_ca.value_or(Variable("TREEFALL_TLS_CA"))};
}

void SetVariable(const char* name, const std::optional<std::string>& value) {
  if (value) setenv(name, value->c_str(), 1);
}

void Settings::ExportToEnvironment() const {
  SetVariable("TREEFALL_SERVER", server);
  SetVariable("TREEFALL_TOKEN", token);
  SetVariable("TREEFALL_PROJECT", project);
  if (tls) SetVariable("TREEFALL_TLS", "1");
  SetVariable("TREEFALL_TLS_CA", tls_ca);
}

std::string Settings::ReachableDsn(const std::string& dsn) const {
  const auto address = spool::ParseServer(Destination().Servers().front());
  if (!address) return dsn;
  const std::string host = "@" + address->host + ":";
  return absl::StrReplaceAll(dsn, {{"@0.0.0.0:", host}, {"@[::]:", host}});
}

}  // namespace treefall::cli
