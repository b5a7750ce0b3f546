// SPDX-License-Identifier: GPL-2.0-or-later
// What the library throws. A message names the device, the cause and what to do next.
#pragma once

#include <stdexcept>
#include <string>
#include <system_error>

namespace dedup {

// The operation failed or was refused.
class Error : public std::runtime_error {
 public:
  using std::runtime_error::runtime_error;
};

// The request is wrong whatever the state of the devices.
class UsageError : public Error {
 public:
  using Error::Error;
};

// A system call failed. The message is "<context>: <what errno means>".
class SystemError : public Error {
 public:
  SystemError(int code, const std::string& context)
      : Error(context + ": " + std::generic_category().message(code)), code_(code) {}

  int code() const { return code_; }

 private:
  int code_;
};

}  // namespace dedup
