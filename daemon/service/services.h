#pragma once

#include "daemon/service/access/access.h"
#include "daemon/service/ingest/pipeline.h"
#include "daemon/service/limits/admission.h"
#include "daemon/service/monitoring/readiness.h"
#include "daemon/service/projects/projects.h"
#include "daemon/service/query/insights.h"
#include "daemon/service/query/queries.h"
#include "daemon/service/triage/triage.h"

namespace treefall {

// All that the daemon does, for a transport to serve. They must outlive the transport.
struct Services {
  Pipeline& pipeline;
  const Queries& queries;
  const Insights& insights;
  const Triage& triage;
  const Projects& projects;
  Access& access;
  Admission& admission;
  Metrics& metrics;
  const Readiness& readiness;
};

}  // namespace treefall
