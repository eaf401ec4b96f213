#include "agent/inspect/variables/arithmetic.h"

#include <bit>
#include <cmath>

namespace treefall::variables {
namespace {

// Returns `bits` as a number of the type of `like`.
Number WithBits(Number like, uint64_t bits) {
  const uint64_t unused = 64 - 8 * like.size;
  like.bits = like.kind == Number::kSigned ? static_cast<int64_t>(bits << unused) >> unused
                                           : bits << unused >> unused;
  return like;
}

Number WithFloat(const Number& like, double value) {
  return WithBits(like, like.size == sizeof value
                            ? std::bit_cast<uint64_t>(value)
                            : std::bit_cast<uint32_t>(static_cast<float>(value)));
}

double FloatOf(const Number& number) {
  if (number.kind == Number::kSigned) return static_cast<double>(static_cast<int64_t>(number.bits));
  if (number.kind != Number::kFloat) return static_cast<double>(number.bits);
  return number.size == sizeof(double) ? std::bit_cast<double>(number.bits)
                                       : std::bit_cast<float>(static_cast<uint32_t>(number.bits));
}

__int128 IntegerOf(const Number& number) {
  if (number.kind == Number::kUnsigned) return number.bits;
  return static_cast<int64_t>(number.bits);
}

template <typename T>
std::optional<Number> Compare(unsigned operation, T a, T b) {
  switch (operation) {
    case DW_OP_eq:
      return Number{a == b};
    case DW_OP_ne:
      return Number{a != b};
    case DW_OP_lt:
      return Number{a < b};
    case DW_OP_le:
      return Number{a <= b};
    case DW_OP_gt:
      return Number{a > b};
    case DW_OP_ge:
      return Number{a >= b};
    default:
      return std::nullopt;
  }
}

std::optional<Number> ApplyToFloats(unsigned operation, const Number& like, double a, double b) {
  switch (operation) {
    case DW_OP_plus:
      return WithFloat(like, a + b);
    case DW_OP_minus:
      return WithFloat(like, a - b);
    case DW_OP_mul:
      return WithFloat(like, a * b);
    case DW_OP_div:
      return WithFloat(like, a / b);
    default:
      return Compare(operation, a, b);
  }
}

}  // namespace

std::optional<Number> Reinterpret(uint64_t bits, const Die& type) {
  if (!type) return Number{bits};
  const bool is_float = type.Number(DW_AT_encoding) == DW_ATE_float;
  const uint64_t size = type.Size().value_or(0);
  if (size < (is_float ? sizeof(float) : 1) || size > sizeof bits) return std::nullopt;
  const Number::Kind integer = type.IsSigned() ? Number::kSigned : Number::kUnsigned;
  return WithBits({0, is_float ? Number::kFloat : integer, size}, bits);
}

std::optional<Number> Convert(const Number& number, const Die& type) {
  const std::optional<Number> like = Reinterpret(0, type);
  if (!like) return std::nullopt;
  const double value = FloatOf(number);
  if (like->kind == Number::kFloat) return WithFloat(*like, value);
  if (number.kind != Number::kFloat) return WithBits(*like, number.bits);
  if (!(std::abs(value) < 0x1p63)) return std::nullopt;
  return WithBits(*like, static_cast<int64_t>(value));
}

std::optional<Number> ApplyUnary(unsigned operation, const Number& number) {
  const bool is_float = number.kind == Number::kFloat;
  const bool is_negative = is_float ? FloatOf(number) < 0 : IntegerOf(number) < 0;
  if (operation == DW_OP_not) return WithBits(number, ~number.bits);
  if (operation == DW_OP_abs && !is_negative) return number;
  if (operation != DW_OP_abs && operation != DW_OP_neg) return std::nullopt;
  return is_float ? WithFloat(number, -FloatOf(number)) : WithBits(number, -number.bits);
}

std::optional<Number> ApplyBinary(unsigned operation, const Number& left, const Number& right) {
  if (left.kind == Number::kFloat) {
    return ApplyToFloats(operation, left, FloatOf(left), FloatOf(right));
  }
  const uint64_t a = left.bits, b = right.bits;
  if (b == 0 && (operation == DW_OP_div || operation == DW_OP_mod)) return std::nullopt;
  const uint64_t as_unsigned = WithBits({0, Number::kUnsigned, left.size}, a).bits;
  const auto as_signed = static_cast<int64_t>(WithBits({0, Number::kSigned, left.size}, a).bits);
  switch (operation) {
    case DW_OP_plus:
      return WithBits(left, a + b);
    case DW_OP_minus:
      return WithBits(left, a - b);
    case DW_OP_mul:
      return WithBits(left, a * b);
    case DW_OP_div:
      return WithBits(left, IntegerOf(left) / IntegerOf(right));
    case DW_OP_mod:
      return WithBits(left,
                      left.kind == Number::kSigned ? IntegerOf(left) % IntegerOf(right) : a % b);
    case DW_OP_and:
      return WithBits(left, a & b);
    case DW_OP_or:
      return WithBits(left, a | b);
    case DW_OP_xor:
      return WithBits(left, a ^ b);
    case DW_OP_shl:
      return WithBits(left, b < 64 ? a << b : 0);
    case DW_OP_shr:
      return WithBits(left, b < 64 ? as_unsigned >> b : 0);
    case DW_OP_shra:
      return WithBits(left, as_signed >> (b < 64 ? b : 63));
    default:
      return Compare(operation, IntegerOf(left), IntegerOf(right));
  }
}

}  // namespace treefall::variables
