// The parts of the /api/v1 responses that the pages use. docs/reference/api.md is the reference.

type Count = { value: string | null; reports: number };
type Activity = { start: string; step_seconds: number; reports: number[] };
type Standouts = { count: number; issues: Issue[] };

type Status = {
  version: string;
  grpc: string;
  tls: boolean;
  token: { role: string; project: string | null; name: string | null } | null;
  arrivals: string;
  projects: { name: string; reports: number; dropped: Count[] }[];
};

type Alert = {
  name: string;
  channel: string;
  waiting: number;
  failure: { since: string; cause: string; dropped: number } | null;
};

type KeyPart = {
  role: string;
  type: string | null;
  whole_stack: boolean;
  statements: {
    module: string | null;
    function: string | null;
    text: string | null;
    line: number | null;
    column?: number | null;
    callee?: string | null;
  }[];
  message: string | null;
  helpers: string[];
};
type SplitValue = { by: string; value: string };
type SplitPart = SplitValue & { reports: number };

type Issue = {
  id: string;
  project: string;
  type: string | null;
  message: string;
  status: string;
  reports: number;
  first_seen: string;
  last_seen: string;
  file: string | null;
  function: string | null;
  line: number | null;
  resolved_in_release: string | null;
  key: {
    version: number;
    parts: KeyPart[];
    fingerprint: string[] | null;
    service: string | null;
    transaction: string | null;
    splits: SplitValue[];
  };
  split_from: string | null;
  message_shapes: { shape: string; example: string; reports: number }[];
  activity: Activity;
};

type ListedIssue = Issue & { host_count: number; top_hosts: string[] };
type IssuePage = { issues: ListedIssue[]; next_page: string | null; dropped_reports: number };
type Change = { change: string; time: string; release: string | null; subject: string | null };
type IssueDetails = Issue & {
  releases: Count[];
  hosts: Count[];
  environments: Count[];
  history: Change[];
  merged: Issue[];
};
type IssueTags = { tags: { name: string; counts: Count[] }[] };

type Series = { value: string | null; rest: boolean; reports: number[] };
type Overview = {
  activity: Activity;
  series: Series[];
  issues: number;
  new: Standouts;
  regressed: Standouts;
  rising: Standouts;
};

type FleetRelease = {
  name: string | null;
  reports: number;
  hosts: number;
  first_seen: string;
  brought: Standouts;
  ended: Standouts;
};
type Fleet = {
  releases: FleetRelease[];
  hosts: {
    name: string | null;
    reports: number;
    last_seen: string;
    by_release: number[];
    seconds_by_release: number[];
  }[];
  more_releases: number;
  more_hosts: number;
};

type Frame = {
  file: string;
  function: string | null;
  module: string | null;
  language: string | null;
  in_app: boolean;
  line: number | null;
  end_line: number | null;
  column: number | null;
  source: string | null;
  source_changed: boolean;
  locals: Record<string, string> | null;
  address: string | null;
  inlined: boolean;
  repeats: number;
  omitted_before: number;
  generated: { file: string; line: number | null; method: string; confidence: number } | null;
  remap_doubt: string | null;
  snippet: number | null;
};

type Crossing = { kind: string; frame: number; name: string | null };
type Exception = {
  type: string | null;
  stack_text: string | null;
  module: string | null;
  message: string;
  notes: string[];
  suggestion: string | null;
  syntax_error: {
    file: string | null;
    line: number | null;
    offset: number | null;
    text: string | null;
  } | null;
  task: string | null;
  crossings: Crossing[];
  cause: number | null;
  context: number | null;
  suppress_context: boolean;
  children: number[];
  children_omitted: number;
  frames: Frame[];
};
type Thread = {
  id: number | null;
  name: string | null;
  crashed: boolean;
  holds_gil: boolean;
  frames: Frame[];
};
type StackGroup = {
  title: string;
  names: string | null;
  count: number;
  depth: number;
  state: string | null;
  in_cycle: boolean;
  crashed: boolean;
  holds_gil: boolean;
  /** Indexes of the frames that say best what it is doing, innermost first. */
  main_frames: number[];
  frames: Frame[];
};
type Breadcrumb = {
  time: string;
  message: string;
  category: string | null;
  level: string;
  data: Record<string, string>;
};

type Summary = {
  id: string;
  time: string;
  type: string | null;
  message: string;
  host: string | null;
  release: string | null;
};
type WholeReport = Summary & {
  repeats: number;
  last_repeat: string | null;
  project: string;
  level: string;
  environment: string | null;
  runtime: { name: string | null; version: string | null };
  pid: number | null;
  mechanism: string | null;
  tags: Record<string, string>;
  details: Record<string, string>;
  user: { id: string | null; email: string | null; name: string | null } | null;
  request: {
    method: string | null;
    url: string | null;
    route: string | null;
    headers: Record<string, string>;
  } | null;
  trace_id: string | null;
  issues: string[];
  gaps: string[];
  cuts: Record<string, number>;
  trail: Frame[];
  trail_off: string | null;
  exceptions: Exception[];
  enclosing: Exception[];
  threads: Thread[];
  thread_groups: StackGroup[];
  task_groups: StackGroup[];
  diagnosis: string[];
  deadlocks: number[][];
  registers: Record<string, string> | null;
  instruction: string | null;
  null_pointer: string | null;
  breadcrumbs: Breadcrumb[];
};

type TreeNode = {
  node: number;
  parent: number | null;
  file: string | null;
  function: string | null;
  line: number | null;
  count: number;
  type?: string;
  messages?: string[];
  in_app?: boolean;
  cycle_turns?: number;
  crossing: string | null;
  tasks: string[];
  more_tasks: boolean;
};
type Tree = { reports: number; nodes: TreeNode[] };

type Snippet = { first_line: number; lines: [text: string, style: string, marked: boolean][][] };
type ReportView = {
  report: WholeReport;
  issue: string;
  older: string | null;
  newer: string | null;
  remapped: boolean;
  leaves: number;
  tree: TreeNode[];
  alike: number[];
  snippets: Snippet[];
};

type Child = Node | string | number | null | undefined | false | Child[];
type Params = Record<string, string | number | null | undefined>;
/** `refresh` is called when new reports have arrived. */
type Page = { title: string; body: Child; refresh?: () => Promise<void> };
