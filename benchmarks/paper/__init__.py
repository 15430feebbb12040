"""The experiments of Xie, Moustakides and Xie, and checks of our design against simulation."""
