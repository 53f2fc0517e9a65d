# Two equal-cost paths between two hosts.
version: 1
switches:
  west: {id: 1, position: [0, 1]}
  north: {id: 2, position: [1, 2]}
  south: {id: 3, position: [1, 0]}
  east: {id: 4, position: [2, 1]}
hosts: [client, server]
links:
  - [client, west]
  - [west, north]
  - [west, south]
  - [north, east]
  - [south, east]
  - [east, server]
