# frozen_string_literal: true

# Prints how the Vagrantfile sets up each machine, in the words of vagrant/on-namespaces. It stands in
# for Vagrant, which some distributions do not package; `make lint` has the real one validate the file.

# Takes the calls that the Vagrantfile makes on `config` and on each machine.
class Recorder
  attr_writer :box, :hostname

  def initialize
    @words = []
  end

  def vm = self
  def trigger = self
  def before(*) = nil
  def provider(*) = nil
  def synced_folder(*) = nil
  def network(_kind, ip:, **) = @words << ip
  def provision(_kind, **options) = @words.concat(options.values.flatten)
  def to_s = "machine: #{@hostname} #{@words.join(' ')}"

  def define(_name, **, &block)
    puts Recorder.new.tap(&block)
  end
end

# The Vagrantfile's way in.
module Vagrant
  def self.configure(_version) = yield(Recorder.new)
end

load File.expand_path('../../Vagrantfile', __dir__)
