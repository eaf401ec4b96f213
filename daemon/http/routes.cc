#include "daemon/http/routes.h"

namespace treefall {

HttpResponse Route(const HttpRequest& request) {
  if (request.path != "/healthz") return {404, "not found\n"};
  if (request.method == "GET") return {200, "ok\n"};
  return {.status = 405, .body = "use GET\n", .headers = {{"Allow", "GET, HEAD"}}};
}

}  // namespace treefall
