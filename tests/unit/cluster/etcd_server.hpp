// SPDX-License-Identifier: GPL-2.0-or-later
// Debian's etcd, with one member, on ports and in a folder of its own.
#pragma once

#include <optional>

#include "sandbox.hpp"

namespace dedup::sim {

// A new authority, and a certificate from it for 127.0.0.1 that serves a server or a client.
class Certificates {
 public:
  Certificates();

  std::string authority() const { return folder_ / "ca.pem"; }
  std::string certificate() const { return folder_ / "cert.pem"; }
  std::string key() const { return folder_ / "cert.key"; }

 private:
  TemporaryFolder folder_;
};

class EtcdServer {
 public:
  struct Options {
    std::vector<std::string> flags{};
    const Certificates* tls = nullptr;
    bool durable = false;  // whether it waits for the disk, as a real one does
  };

  // It is ready when this returns, as after start(), wipe() and restore().
  explicit EtcdServer(Options options);
  EtcdServer() : EtcdServer(Options{}) {}

  std::string url() const { return client_.url(options_.tls != nullptr ? "https" : "http"); }
  void start();
  void kill() { process_.reset(); }
  void wipe();
  // These two go through etcdctl, as an operator does.
  void save(const std::string& name) const;
  void restore(const std::string& name);
  // Runs etcdctl on it and returns the output.
  std::string control(const std::vector<std::string>& arguments) const;

 private:
  std::vector<std::string> identity() const;

  Options options_;
  TemporaryFolder folder_;
  Port client_;
  Port peer_;
  std::optional<Process> process_;
};

}  // namespace dedup::sim
