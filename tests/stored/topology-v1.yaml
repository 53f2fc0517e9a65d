version: 1
switches:
  Zürich: {id: 17, prefixes: [198.18.0.0/24, "2001:db8::/32"], position: [8.5, 47.4]}
  no: {id: 10.0.0.17}
  'a "b" <c>':
routers: [transit]
hosts: [client]
links:
  - [client, Zürich]
  - [Zürich, transit]
  - [transit, no]
  - [no, 'a "b" <c>']
