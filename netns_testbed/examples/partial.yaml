# A partial deployment: two ordinary routers between the switches. It needs --carrier option.
version: 1
switches: [Zürich, New York, 東京]
routers: [transit 1, transit 2]
hosts: [client, server]
links:
  - [client, Zürich]
  - [Zürich, transit 1]
  - [transit 1, New York]
  - [New York, transit 2]
  - [transit 2, 東京]
  - [東京, server]
