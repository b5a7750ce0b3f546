// SPDX-License-Identifier: GPL-2.0-or-later
// The records of a dump, one to a line: as `kind key=value ...`, or as the objects of a JSON array.
#pragma once

#include <concepts>
#include <cstdint>
#include <cstdio>
#include <string>
#include <variant>

namespace dedup::dump {

struct Field {
  template <std::integral Number>
  Field(const char* name, Number number) : key(name), value(static_cast<uint64_t>(number)) {}
  Field(const char* name, bool flag) : key(name), value(flag) {}
  Field(const char* name, const char* text) : key(name), value(std::string(text)) {}
  Field(const char* name, std::string text) : key(name), value(std::move(text)) {}

  const char* key;
  std::variant<uint64_t, bool, std::string> value;
};

// For a mask, which a JSON number cannot hold.
std::string hexadecimal(uint64_t bits);

class Lines {
 public:
  Lines(FILE* file, bool json) : file_(file), json_(json) {}

  void put(const char* kind, std::initializer_list<Field> fields);
  // Says what is missing from the dump, and why.
  void fault(const char* part, const std::string& text);
  // Writes the last record, and returns the number of faults.
  uint64_t finish();

 private:
  FILE* file_;
  bool json_;
  bool has_begun_ = false;
  uint64_t faults_ = 0;
};

}  // namespace dedup::dump
