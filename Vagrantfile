# frozen_string_literal: true

# Nodes and a client, provisioned from the package. See docs/deployment.md.

require 'fileutils'
require 'open3'

listing, status = Open3.capture2(File.join(__dir__, 'vagrant/machines'))
abort unless status.success?
uploads = File.expand_path("#{ENV.fetch('VAGRANT_DOTFILE_PATH', '.vagrant')}/rdfs/uploads", __dir__)

Vagrant.configure('2') do |config|
  config.vm.box = ENV.fetch('RDFS_BOX', 'debian/bookworm64')
  config.vm.synced_folder '.', '/vagrant', disabled: true

  %i[libvirt virtualbox].each do |name|
    config.vm.provider name do |provider|
      provider.memory = Integer(ENV.fetch('RDFS_MEMORY_MIB', '1024'))
      provider.cpus = 1
    end
  end

  config.trigger.before :up, :provision, :reload do |trigger|
    trigger.name = 'Make the bundles'
    trigger.run = { path: 'vagrant/stage' }
  end

  listing.lines.map(&:split).each do |name, address, role|
    # Vagrant wants an upload to exist before the trigger has filled it.
    FileUtils.mkdir_p("#{uploads}/#{name}")
    config.vm.define name, primary: role == 'client' do |machine|
      machine.vm.hostname = name
      machine.vm.network :private_network, ip: address, libvirt__dhcp_enabled: false
      machine.vm.provision :file, source: "#{uploads}/#{name}/.", destination: '/tmp/rdfs'
      machine.vm.provision :shell, path: 'vagrant/provision', args: [role, '/tmp/rdfs']
    end
  end
end
