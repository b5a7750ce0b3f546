// SPDX-License-Identifier: GPL-2.0-or-later
// Preloaded into a tool, this kills it before its flush number $KILL_AT_FLUSH, counted from 1.
#include <sys/syscall.h>
#include <unistd.h>

#include <csignal>
#include <cstdlib>

extern "C" int fdatasync(int fd) {
  static long flushes = 0;
  const char* wanted = std::getenv("KILL_AT_FLUSH");
  if (wanted != nullptr && ++flushes == std::strtol(wanted, nullptr, 10)) raise(SIGKILL);
  return static_cast<int>(syscall(SYS_fdatasync, fd));
}
