"""Observations from pcap and pcapng files."""
