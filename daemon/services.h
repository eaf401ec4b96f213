#pragma once

#include "daemon/access/access.h"
#include "daemon/ingest/pipeline.h"
#include "daemon/load/admission.h"
#include "daemon/projects.h"
#include "daemon/query/insights.h"
#include "daemon/query/queries.h"
#include "daemon/readiness.h"
#include "daemon/triage.h"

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
