"""Files to timed bytes: serial logs, pcap and pcapng, TCP reassembly, and the writers."""
