// `treefall token`, which creates, lists and revokes tokens.
#include <memory>

#include "absl/strings/ascii.h"
#include "analysis/json/writer.h"
#include "analysis/render/common/report_fields.h"
#include "common/status_macros.h"
#include "ui-cli/client/client.h"
#include "ui-cli/commands/commands.h"
#include "ui-cli/commands/listing.h"
#include "ui-cli/terminal/cells.h"

namespace treefall::cli {
namespace {

struct TokenOptions {
  std::optional<std::string> action, id, role, name;
  bool json = false;
};

std::string RoleOf(const v1::Token& token) {
  return absl::AsciiStrToLower(
      v1::Token::Role_Name(token.role()).substr(std::string_view("ROLE_").size()));
}

// Leaves the JSON object open, so that the caller can add fields.
JsonWriter FieldsOf(const v1::Token& token) {
  JsonWriter json;
  json.BeginObject().Key("id").Text(token.id()).Key("role").Text(RoleOf(token));
  json.Key("project").TextOrNull(token.project()).Key("name").TextOrNull(token.name());
  json.Key("created").Text(FormatTimestamp(token.created_unix_nanos()));
  return json;
}

std::string LineOf(JsonWriter json) {
  json.EndObject();
  return std::move(json).Finish() + "\n";
}

std::string Describe(const v1::Token& token) {
  return "token " + token.id() + ", for " + RoleOf(token) + " of " +
         (token.project().empty() ? "all projects" : "project " + token.project());
}

absl::Status Create(const TokenOptions& options, const Client& client, const Settings& settings,
                    Console& console) {
  v1::CreateTokenRequest request;
  v1::Token::Role role = v1::Token::ROLE_UNSPECIFIED;
  v1::Token::Role_Parse("ROLE_" + absl::AsciiStrToUpper(*options.role), &role);
  request.set_role(role);
  request.set_project(settings.Project());
  request.set_name(options.name.value_or(""));
  TREEFALL_ASSIGN(const auto made, client.Call<v1::CreateTokenResponse>(request));
  const std::string dsn = settings.ReachableDsn(made.dsn());
  if (options.json) {
    JsonWriter json = FieldsOf(made.token());
    json.Key("token").Text(made.secret()).Key("dsn").TextOrNull(dsn);
    return console.Write(LineOf(std::move(json)));
  }
  absl::Status written = console.Write(made.secret() + "\n");
  console.PrintMessage("made " + Describe(made.token()) + "; it is not shown again");
  if (!dsn.empty()) console.PrintMessage("for Sentry's SDKs, the DSN is " + dsn);
  return written;
}

absl::Status ListTokens(const TokenOptions& options, const Client& client, const Settings& settings,
                        Console& console) {
  v1::ListTokensRequest request;
  request.set_project(settings.project.value_or(""));
  TREEFALL_ASSIGN(const auto response, client.Call<v1::ListTokensResponse>(request));
  std::string lines;
  std::vector<std::vector<TextLine>> rows;
  for (const v1::Token& token : response.tokens()) {
    lines += LineOf(FieldsOf(token));
    rows.push_back({{Style::kAccent, token.id()},
                    {Style::kPlain, RoleOf(token)},
                    {Style::kPlain, token.project().empty() ? "(all)" : token.project()},
                    TimeCell(token.created_unix_nanos(), console),
                    {Style::kPlain, token.name()}});
  }
  if (options.json) return console.Write(lines);
  if (rows.empty()) {
    console.PrintMessage("no token is stored; `treefall token create --role admin` makes one");
    return absl::OkStatus();
  }
  return console.Write(FormatTable({{.heading = "ID"},
                                    {.heading = "ROLE"},
                                    {.heading = "PROJECT"},
                                    {.heading = "CREATED"},
                                    {.heading = "NAME", .min_width = 12, .optional = true}},
                                   rows, console.width(), console.color()));
}

absl::Status Revoke(const TokenOptions& options, const Client& client, const Settings& settings,
                    Console& console) {
  v1::RevokeTokenRequest request;
  request.set_project(settings.project.value_or(""));
  request.set_id(*options.id);
  TREEFALL_ASSIGN(const auto response, client.Call<v1::RevokeTokenResponse>(request));
  const v1::Token& token = response.token();
  return console.Write(options.json ? LineOf(FieldsOf(token))
                                    : "revoked " + Describe(token) + "\n");
}

absl::StatusOr<int> RunToken(const TokenOptions& options, const Settings& settings,
                             Console& console) {
  const bool creates = options.action == "create", revokes = options.action == "revoke";
  if (creates != options.role.has_value() || revokes != options.id.has_value() ||
      (options.name && !creates)) {
    return UsageError(
        console,
        "write `treefall token create --role ingest|read|admin`, `treefall token list` or "
        "`treefall token revoke ID`");
  }
  TREEFALL_ASSIGN(const Client client, Client::Create(settings));
  TREEFALL_TRY((creates   ? Create
                : revokes ? Revoke
                          : ListTokens)(options, client, settings, console));
  return kExitSuccess;
}

}  // namespace

Command TokenCommand() {
  const auto options = std::make_shared<TokenOptions>();
  return {
      .name = "token",
      .summary = "Create, list or revoke tokens",
      .details =
          "An ingest token sends reports, and is also the key of a DSN. A read token reads. An "
          "admin token does both, and triage, uploads and administration. Each is for the project "
          "that "
          "is named, or else for all. Once there is a token every call needs one, so the first is "
          "an "
          "admin's for all projects.",
      .examples = {{"export TREEFALL_TOKEN=$(treefall token create --role admin)", "The first"},
                   {"treefall token create --role ingest --project shop --name web",
                    "For one project's agents and SDKs"},
                   {"treefall token revoke 3f9a", "End one at once"}},
      .flags =
          {{"ACTION",
            "ACTION",
            "create, list or revoke",
            &options->action,
            {"create", "list", "revoke"},
            true},
           {"ID", "ID", "The token to revoke: its id, or the token itself", &options->id},
           {"--role", "ROLE", "ingest, read or admin", &options->role, {"ingest", "read", "admin"}},
           {"--name", "TEXT", "What it is for", &options->name},
           JsonFlag(options->json)},
      .run = WithOptions(RunToken, options),
  };
}

}  // namespace treefall::cli
