#include "analysis/remap/bytecode/instruction_token.h"

#include <gtest/gtest.h>

#include <random>
#include <vector>

namespace treefall {
namespace {

struct Step {
  const char* operation;
  int effect;
  const char* name = nullptr;
  int jump_target = -1;
};

// The code that CPython 3.9 would have for these instructions on one line, at two bytes each.
v1::Code CodeOf(const std::vector<Step>& steps, const char* function = "<module>") {
  v1::Code code;
  code.set_function(function);
  code.mutable_lines()->set_format(v1::LineTable::FORMAT_LNOTAB_SIGNED);
  code.mutable_lines()->set_first_line(1);
  for (const Step& step : steps) {
    v1::Instruction& instruction = *code.add_instructions();
    instruction.set_offset(2 * (code.instructions_size() - 1));
    instruction.set_operation(step.operation);
    instruction.set_stack_effect(step.effect);
    if (step.name != nullptr) instruction.add_names(step.name);
    if (step.jump_target >= 0) instruction.set_jump_target(step.jump_target);
  }
  return code;
}

int ColumnAt(const v1::Code& code, int32_t offset, std::string_view text) {
  const std::optional<TextSpan> span = TokenOfInstruction(code, offset, 1, text);
  return span ? span->column.value_or(-1) : -1;
}

constexpr std::string_view kLine = "a=f(a if b else c);a.b[a]";
const v1::Code kCode = CodeOf({{"LOAD_NAME", 1, "f"},
                               {"LOAD_NAME", 1, "b"},
                               {"POP_JUMP_IF_FALSE", -1, nullptr, 10},
                               {"LOAD_NAME", 1, "a"},
                               {"JUMP_FORWARD", 0, nullptr, 12},
                               {"LOAD_NAME", 1, "c"},
                               {"CALL_FUNCTION", -1},
                               {"STORE_NAME", -1, "a"},
                               {"LOAD_NAME", 1, "a"},
                               {"LOAD_ATTR", 0, "b"},
                               {"LOAD_NAME", 1, "a"},
                               {"BINARY_SUBSCR", -1}});

TEST(TokenOfInstructionTest, ANameIsItsOwnOccurrence) {
  EXPECT_EQ(ColumnAt(kCode, 6, kLine), 4);
  EXPECT_EQ(ColumnAt(kCode, 14, kLine), 0);
  EXPECT_EQ(ColumnAt(kCode, 16, kLine), 19);
  EXPECT_EQ(TokenOfInstruction(kCode, 18, 1, kLine), (TextSpan{1, 21, 1, 22}));
}

TEST(TokenOfInstructionTest, ACallIsItsCalleePastArgumentsThatBranch) {
  EXPECT_EQ(ColumnAt(kCode, 12, kLine), 2);
}

TEST(TokenOfInstructionTest, AnOperationIsTheLastNameBeforeIt) {
  EXPECT_EQ(ColumnAt(kCode, 22, kLine), 23);
}

TEST(TokenOfInstructionTest, ALambdaIsFoundByWhatItNamesOrNotAtAll) {
  const v1::Code code = CodeOf({{"LOAD_FAST", 1, "x"}, {"LOAD_ATTR", 0, "b"}}, "<lambda>");
  EXPECT_EQ(ColumnAt(code, 0, "lambda x:x.a,lambda x:x.b"), 22);
  EXPECT_EQ(ColumnAt(code, 0, "lambda x:x.b,lambda x:x.b"), -1);
}

TEST(TokenOfInstructionTest, APrivateNameIsFoundThoughItWasMangled) {
  const v1::Code code = CodeOf({{"LOAD_FAST", 1, "s"}, {"LOAD_ATTR", 0, "_Shop__size"}});
  EXPECT_EQ(ColumnAt(code, 2, "s.__size"), 2);
}

TEST(TokenOfInstructionTest, GivesNothingWithoutInstructionsOrTheirLine) {
  EXPECT_EQ(ColumnAt(CodeOf({}), 0, kLine), -1);
  EXPECT_EQ(ColumnAt(kCode, -2, kLine), -1);
  EXPECT_EQ(ColumnAt(kCode, 6, "other(text)"), -1);
  EXPECT_EQ(TokenOfInstruction(kCode, 6, 2, kLine), std::nullopt);
}

TEST(TokenOfInstructionTest, DamagedInstructionsGiveAPlaceOnTheLineOrNone) {
  std::mt19937 random(1);  // NOLINT(bugprone-random-generator-seed): a failure must repeat.
  for (int round = 0; round < 2000; ++round) {
    v1::Code code = kCode;
    for (int damage = 0; damage < 3; ++damage) {
      v1::Instruction& instruction = *code.mutable_instructions(static_cast<int>(random() % 12));
      instruction.set_stack_effect(static_cast<int32_t>(random()));
      instruction.set_jump_target(random() % 30);
      instruction.set_operation(kCode.instructions(static_cast<int>(random() % 12)).operation());
    }
    EXPECT_LT(ColumnAt(code, static_cast<int32_t>(random() % 30), kLine), std::ssize(kLine));
  }
}

}  // namespace
}  // namespace treefall
