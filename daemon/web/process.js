// Renders the state of a process: its diagnosis, registers, threads and tasks.

import { fold, h } from "./dom.js";
import { countOf } from "./format.js";
import { pairs, stack } from "./frames.js";

const MAX_GROUPS = 50;
const MAX_DEPTH = 10;

/** @param {WholeReport} report */
export function diagnosis({ diagnosis: [first, ...rest], deadlocks }) {
  return (
    first &&
    h(
      "div",
      `diagnosis notice ${deadlocks.length ? "wrong" : ""}`,
      h("b", {}, first),
      rest.map((sentence) => h("p", {}, sentence)),
    )
  );
}

/** @param {WholeReport} report */
function cpu({ registers, instruction, null_pointer: pointer }) {
  const fault = {
    ...(pointer && { "Null pointer": pointer }),
    ...(instruction && { Instruction: instruction }),
  };
  return [
    (pointer || instruction) && pairs(fault, "pairs fault"),
    registers &&
      fold("member", h("b", {}, "Registers"), () => pairs(registers, "pairs locals registers")),
  ];
}

/** @param {StackGroup} group @param {Snippet[]} snippets @param {number} opened @param {boolean} open */
function groupRow(group, snippets, opened, open) {
  const { frames, names, state } = group;
  const main = group.main_frames.map((at) => frames[at]).reverse();
  const summary = [
    h("b", {}, group.title),
    h("span", "words", main.at(-1)?.function),
    state && h("span", "state", state),
    group.holds_gil && h("span", "tag", "holds the GIL"),
    group.in_cycle && h("span", "badge regressed", "cycle"),
    group.crashed && h("span", "badge regressed", "failed"),
  ];
  const body = () => [
    names && h("p", "faint", names),
    state && h("p", "state", state),
    stack(frames, snippets, [], opened, group.crashed ? undefined : main),
  ];
  return fold("member", summary, body, open);
}

/**
 * Nests each group under the one that awaits it. The rows past the limit are made on request.
 * @param {StackGroup[]} groups @param {(group: StackGroup) => Child} row @returns {Child}
 */
function tree(groups, row) {
  const levels = [h("div", "members")];
  for (const group of groups.slice(0, MAX_GROUPS)) {
    const depth = Math.min(group.depth, MAX_DEPTH);
    while (levels.length <= depth)
      levels.push(levels[levels.length - 1].appendChild(h("div", "members awaited")));
    levels.length = depth + 1;
    levels[depth].append(h("div", {}, row(group)));
  }
  const rest = groups.slice(MAX_GROUPS);
  return [
    groups.length > 0 && levels[0],
    rest.length > 0 && fold("member", countOf(rest.length, "more stack"), () => tree(rest, row)),
  ];
}

/** @param {ReportView} view @param {number} opened how many frames of a stack show their source */
export function processState({ report, snippets }, opened) {
  const { thread_groups: threads, task_groups: tasks, exceptions } = report;
  const taskCount = tasks.reduce((sum, group) => sum + group.count, 0);
  const openThread = !exceptions.length && (threads[0]?.crashed || !tasks.length) && threads[0];
  return (
    (threads.length > 0 || tasks.length > 0 || report.registers) &&
    h(
      "div",
      "members process",
      cpu(report),
      tree(threads, (group) => groupRow(group, snippets, opened, group === openThread)),
      taskCount > 0 &&
        h("h4", {}, `${countOf(taskCount, "task")}, each above those that it awaits`),
      tree(tasks, (group) => groupRow(group, snippets, opened, false)),
    )
  );
}
